package config

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/textfile"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A DecoderKind is a way to decode a stream's messages.
type DecoderKind struct {
	// Name is the key under a stream that selects it.
	Name, Description string
	// New returns a pointer to a zero struct of tagged settings.
	New func() DecoderSettings
	// IsValue is set if the key has a value in place of a section. The settings then declare that key alone.
	IsValue bool
}

// DecoderSettings are the keys of one of a stream's decoders.
type DecoderSettings interface {
	// Decoder connects to nothing, and reports mistakes as [Broker.Opener] does. Its result is never closed.
	Decoder(DecoderEnvironment) (codec.Decoder, error)
}

// An Unwrapper is the settings of a decoder whose result need not be JSON, such as one that decompresses. A stream may
// have any number, which run in the file's order, and then one other decoder.
type Unwrapper interface {
	Unwraps()
}

// DecoderEnvironment is what the daemon gives a decoder.
type DecoderEnvironment struct {
	Stream string
	Logger *slog.Logger
	// ReadFile returns the text of a file that is part of the stream's settings, so that a reload notices a change to
	// it. It may be called only while the decoder is being made, and calls must not overlap.
	ReadFile func(path string) ([]byte, error)
}

func (k DecoderKind) settingsType() reflect.Type { return reflect.TypeOf(settingsOf(k.New())).Elem() }

func (k DecoderKind) keys(section string) []decode.Key {
	if k.IsValue {
		return decode.Keys(section, k.settingsType())
	}
	path := decode.Dotted(section, k.Name)
	self := decode.Key{Path: path, Description: k.Description, Type: decode.SectionKey}
	return append([]decode.Key{self}, decode.Keys(path, k.settingsType())...)
}

func (k DecoderKind) schema() *decode.Schema {
	section := decode.SectionSchema(k.settingsType())
	if k.IsValue {
		return section.Properties[k.Name]
	}
	section.Description = k.Description
	return section
}

// A chosenDecoder is a key of a stream that selects a kind of decoder.
type chosenDecoder struct {
	kind  DecoderKind
	entry decode.Entry
}

// chooseDecoders returns a stream's decoders in the order in which they run. It reads none of their values.
func (b streamBuilder) chooseDecoders(e decode.Entry, format triggers.Format) []chosenDecoder {
	d, key := b.decoder, decode.Dotted("streams", e.Key)
	var unwrappers, others []chosenDecoder
	for _, entry := range e.Value.Entries {
		i := slices.IndexFunc(b.decoderKinds, func(k DecoderKind) bool { return k.Name == entry.Key })
		if i < 0 {
			continue
		}
		chosen := chosenDecoder{b.decoderKinds[i], entry}
		if _, unwraps := settingsOf(chosen.kind.New()).(Unwrapper); unwraps {
			unwrappers = append(unwrappers, chosen)
			continue
		}
		switch {
		case len(others) > 0:
			d.Report(entry.Place, key, "has both %s and %s; give one", others[0].entry.Key, entry.Key)
		case format != triggers.JSON:
			d.Report(entry.Place, key, "%s gives JSON, so the format cannot be %s; leave the format out", entry.Key, format)
		}
		others = append(others, chosen)
	}
	return append(unwrappers, others...)
}

// addDecoder gives a stream its Decoder, if it has any.
func (b streamBuilder) addDecoder(e decode.Entry, stream *Stream) {
	chosen := b.chooseDecoders(e, stream.Format)
	if len(chosen) == 0 {
		return
	}
	stream.decoderLog = newRedirectedLog()
	env := DecoderEnvironment{Stream: e.Key, Logger: slog.New(stream.decoderLog), ReadFile: textfile.Read}
	if b.skipBrokers {
		stream.Decoder = b.deferDecoders(chosen, env)
		return
	}
	env.ReadFile = func(path string) ([]byte, error) {
		content, err := b.decoder.ReadFile(path)
		if err != nil {
			return nil, err
		}
		text, err := decode.ToUTF8(content)
		stream.Digest = stream.Digest.with(text)
		return text, err
	}
	stream.Decoder = buildDecoders(b.decoder, chosen, env)
}

// deferDecoders reads the decoders' keys at the first message, so that a command which decodes none needs none of their
// variables or files.
func (b streamBuilder) deferDecoders(chosen []chosenDecoder, env DecoderEnvironment) codec.Decoder {
	build := sync.OnceValues(func() (codec.Decoder, error) {
		d := b.newDecoder()
		built := buildDecoders(d, chosen, env)
		return built, d.Err()
	})
	return codec.Func(func(ctx context.Context, m *producer.Message, limits codec.Limits) (codec.Decoded, error) {
		built, err := build()
		if err != nil {
			return codec.Decoded{}, fmt.Errorf("%w: %w", codec.ErrUnavailable, err)
		}
		return built.Decode(ctx, m, limits)
	})
}

// buildDecoders returns a decoder that can be used only if d then has no mistakes.
func buildDecoders(d *decode.Decoder, chosen []chosenDecoder, env DecoderEnvironment) codec.Decoder {
	var chain []codec.Decoder
	for _, c := range chosen {
		settings, stream := c.kind.New(), decode.Dotted("streams", env.Stream)
		section := decode.Dotted(stream, c.entry.Key)
		if c.kind.IsValue {
			alone := &decode.Node{Place: c.entry.Place, Kind: decode.Mapping, Entries: []decode.Entry{c.entry}}
			d.Section(alone, stream, settingsOf(settings))
		} else if !d.OptionalSection(c.entry.Value, section, settingsOf(settings)) {
			continue
		}
		built, err := settings.Decoder(env)
		if built == nil && err == nil {
			err = errors.New("the kind returned neither a decoder nor an error")
		}
		d.ReportKeyErrors(c.entry.Value, section, err)
		chain = append(chain, built)
	}
	return codec.Chain(chain...)
}
