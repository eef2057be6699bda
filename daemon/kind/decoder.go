package kind

import (
	"log/slog"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Decoder returns a kind of decoder, which a stream may name beside its source. description is one sentence for the
// schema, such as "Decodes MessagePack."
func Decoder(name, description string, newSettings func() DecoderSettings) Kind {
	newKind := adapt(newSettings, func(s DecoderSettings) config.DecoderSettings { return ownDecoder{s} })
	return Kind(kinds.Decoder(config.DecoderKind{Name: name, Description: description, New: newKind}))
}

// DecoderSettings are the keys of one stream's decoder. The decoder gives JSON, and a stream may have one such.
//
// If the settings also have the method Unwraps(), which is never called, the decoder may give any bytes, as one that
// decrypts does. A stream may have several of those, and `compression` is one. They run first, in the order of their
// keys.
type DecoderSettings interface {
	// Decoder is called each time that the configuration is loaded, or by `test` at the first message that needs it. The
	// result may never be used, and is never closed.
	Decoder(DecoderEnvironment) (codec.Decoder, error)
}

// DecoderEnvironment is what the daemon gives [DecoderSettings].
type DecoderEnvironment struct {
	// Stream is the stream's name.
	Stream string
	// Logger is never nil. It drops what it is given until the stream starts.
	Logger *slog.Logger

	_ [0]func() // not comparable, so that fields of any type can be added
}

type ownDecoder struct{ settings DecoderSettings }

func (d ownDecoder) Settings() any { return d.settings }

func (d ownDecoder) Decoder(e config.DecoderEnvironment) (_ codec.Decoder, err error) {
	defer contain.Recover(&err)
	return d.settings.Decoder(DecoderEnvironment{Stream: e.Stream, Logger: e.Logger})
}
