// Package decompress has the built-in decoder of compressed bodies, for a program to pass to bare.Main.
package decompress

import (
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/decompress"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Decoder is a stream's key `compression`.
func Decoder() kind.Kind {
	return kind.Kind(kinds.Decoder(config.DecoderKind{
		Name: "compression", IsValue: true, New: func() config.DecoderSettings { return new(settings) },
	}))
}

//nolint:lll // A tag cannot be wrapped.
type settings struct {
	Formats []string `key:"compression,commas,nonempty" oneof:"gzip zstd" doc:"The formats that bodies may be compressed in. Other bodies are left as they are."`
}

func (*settings) Unwraps() {}

func (s *settings) Decoder(config.DecoderEnvironment) (codec.Decoder, error) {
	byName := map[string]codec.Decoder{"gzip": decompress.Gzip(), "zstd": decompress.Zstd()}
	var chain []codec.Decoder
	for _, format := range s.Formats {
		chain = append(chain, byName[format])
	}
	return codec.Chain(chain...), nil
}
