package config

import (
	"log/slog"
	"reflect"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

//nolint:lll // A tag cannot be wrapped.
type streamSettings struct {
	switchSettings
	Format      triggers.Format `key:"format" default:"json" oneof:"json text bytes" doc:"What the bodies hold."`
	ID          string          `key:"id,nonempty" doc:"An expression for a message's identity, to merge copies that were published twice."`
	Split       string          `key:"split,nonempty" doc:"An expression for a list. Each element is a message for the triggers."`
	MaxParts    int             `key:"max_parts" default:"10000" max:"1000000" doc:"A message that splits into more becomes a dead letter."`
	MaxBodySize decode.Size     `key:"max_body_size" default:"16MiB" doc:"A larger body becomes a dead letter."`
	MaxParked   int             `key:"max_parked" doc:"The most messages parked for its triggers. At the limit the stream waits. Without it there is none."`
	MaxDepth    int             `key:"max_depth" default:"256" max:"10000" doc:"JSON that nests deeper becomes a dead letter."`
}

// Unopened returns the stream as a runner takes it, but with no Open and no triggers yet.
func (s Stream) Unopened() triggers.Stream {
	return triggers.Stream{
		Format: s.Format, Identity: s.Identity, MaxBodyBytes: s.MaxBodyBytes, MaxDepth: s.MaxDepth, MaxParked: s.MaxParked,
		Decoder: s.Decoder, Split: s.Split, MaxParts: s.MaxParts, Triggers: map[string]triggers.Trigger{},
	}
}

// A streamBuilder builds the streams of a file.
type streamBuilder struct {
	decoder      *decode.Decoder
	kinds        []Kind
	decoderKinds []DecoderKind
	vars         *expr.Vars
	// skipBrokers checks only that each stream names a broker, and leaves its Kind and Broker unset.
	skipBrokers bool
	// newDecoder goes with skipBrokers. It returns a reader for the keys that are put off until after the load.
	newDecoder func() *decode.Decoder
}

func (b streamBuilder) build(entries []decode.Entry) []Stream {
	var streams []Stream
	claimants := map[string]string{}
	for _, e := range entries {
		if b.decoder.HasTooManyMistakes() {
			break
		}
		stream := b.buildOne(e)
		b.checkClaims(e, stream, claimants)
		b.checkOverlaps(e, stream, streams)
		streams = append(streams, stream)
	}
	return streams
}

func (b streamBuilder) buildOne(e decode.Entry) Stream {
	d, key := b.decoder, decode.Dotted("streams", e.Key)
	var kindNames []string
	for _, kind := range b.kinds {
		kindNames = append(kindNames, kind.Name)
	}
	otherKeys := slices.Clone(kindNames)
	for _, kind := range b.decoderKinds {
		otherKeys = append(otherKeys, kind.Name)
	}
	d.TakeUsage()
	vars := b.vars.Watching()
	b.refuseEncodingAsFormat(e.Value, key)
	var settings streamSettings
	d.Section(e.Value, key, &settings, otherKeys...)
	stream := Stream{
		Name: e.Key, Format: settings.Format, MaxBodyBytes: int(settings.MaxBodySize), MaxDepth: settings.MaxDepth,
		MaxParked: settings.MaxParked, MaxParts: settings.MaxParts, Digest: digestOf(d, e.Value),
	}
	if settings.ID != "" {
		var err error
		stream.Identity, err = (*match.Vars)(vars).Identity(settings.ID, settings.Format)
		reportExpression(d, e.Value.Find("id"), decode.Dotted(key, "id"), err)
	}
	if settings.Split != "" {
		var err error
		stream.Split, err = (*match.Vars)(vars).Split(settings.Split, settings.Format, settings.MaxParts)
		reportExpression(d, e.Value.Find("split"), decode.Dotted(key, "split"), err)
	}
	warnOfExpressions(d, "stream", e, vars)
	b.addDecoder(e, &stream)
	d.ChooseKind(e.Value, key, kindNames, "broker", func(kind int, n *decode.Node, section string) {
		if b.skipBrokers {
			return
		}
		stream.Kind, stream.Broker = kindNames[kind], b.kinds[kind].New()
		d.Section(n, section, settingsOf(stream.Broker), b.reportMisplaced(n, section, stream)...)
		if reader, ok := stream.Broker.(TextReader); ok && stream.Format != triggers.Bytes && stream.Decoder == nil {
			reader.RequireUTF8()
		}
		_, err := stream.Broker.Opener(Environment{
			Stream: stream.Name, Logger: slog.New(slog.DiscardHandler), MaxBodyBytes: stream.MaxBodyBytes,
		})
		d.ReportKeyErrors(n, section, err)
	})
	usage := d.TakeUsage()
	stream.Digest, stream.Secrets = stream.Digest.with(vars.Used()), Digest(usage.Secrets)
	if usage.RelativePaths {
		stream.Digest = stream.Digest.withFolder(d, e.Place)
	}
	return stream
}

// refuseEncodingAsFormat names the keys that decode a format such as avro. It removes the format, which would otherwise
// be reported again.
func (b streamBuilder) refuseEncodingAsFormat(stream *decode.Node, key string) {
	format := stream.Find("format")
	if format == nil {
		return
	}
	var instead string
	switch strings.ToLower(format.Text) {
	case "avro", "protobuf", "proto":
		instead = "schema_registry or schema_file"
	case "gzip", "zstd":
		instead = "compression"
	default:
		return
	}
	b.decoder.ReportValue(format.Place, decode.Dotted(key, "format"), "to read %s, set %s instead", format.Text, instead)
	stream.Take("format")
}

// reportMisplaced reports and returns the stream's own keys that were written among those of its broker.
func (b streamBuilder) reportMisplaced(n *decode.Node, section string, stream Stream) (misplaced []string) {
	brokerType := reflect.TypeOf(settingsOf(stream.Broker)).Elem()
	for _, e := range n.Entries {
		ofStream := decode.NearestKey(reflect.TypeFor[streamSettings](), e.Key) == e.Key ||
			slices.ContainsFunc(b.decoderKinds, func(k DecoderKind) bool { return k.Name == e.Key })
		if ofStream && e.Key != "" && decode.NearestKey(brokerType, e.Key) != e.Key {
			b.decoder.Report(e.Place, section, "%q is a key of the stream; put it beside %s", e.Key, stream.Kind)
			misplaced = append(misplaced, e.Key)
		}
	}
	return misplaced
}

// checkClaims reports a stream that would share its messages with an earlier one. claimants has those by their claims.
func (b streamBuilder) checkClaims(e decode.Entry, stream Stream, claimants map[string]string) {
	d, key := b.decoder, decode.Dotted("streams", e.Key)
	claimer, ok := stream.Broker.(Claimer)
	if !ok || d.Mistaken(decode.Dotted(key, stream.Kind)) {
		return
	}
	for _, claim := range claimer.Claims() {
		if other, taken := claimants[claim]; taken && other != e.Key {
			d.Report(e.Place, key, "stream %q also reads %s, so each would miss messages", other, d.Redact(claim))
		}
		claimants[claim] = e.Key
	}
}
