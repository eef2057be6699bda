// Package decompress has decoders for bodies that their publisher compressed. A body that does not begin as the format
// does is left as it is, so a stream may mix the two. Keys are never changed.
package decompress

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
	"github.com/triggerd/triggerd/producer"
)

// Gzip returns a decoder of gzip.
func Gzip() codec.Decoder { return format{"gzip", "\x1f\x8b\x08", expandGzip} }

// Zstd returns a decoder of Zstandard, without dictionaries.
func Zstd() codec.Decoder { return format{"zstd", "\x28\xb5\x2f\xfd", expandZstd} }

type format struct {
	name, signature string
	// expand's result may be a little past the limit, and may have room to spare.
	expand func(body []byte, limits codec.Limits) ([]byte, error)
}

func (f format) Decode(_ context.Context, m *producer.Message, limits codec.Limits) (codec.Decoded, error) {
	if !bytes.HasPrefix(m.Body, []byte(f.signature)) {
		return codec.Decoded{Key: m.Key, Body: m.Body}, nil
	}
	limits = bounds.OrDefault(limits)
	body, err := f.expand(m.Body, limits)
	if err == nil && len(body) > limits.MaxBytes {
		err = bounds.TooLarge(limits)
	}
	if err != nil {
		return codec.Decoded{}, fmt.Errorf("the body does not decompress as %s: %w", f.name, err)
	}
	// The copy has no spare room, which a stream would hold without counting it. It is never nil, as a tombstone is.
	return codec.Decoded{Key: m.Key, Body: append([]byte{}, body...)}, nil
}

var gzipReaders = sync.Pool{New: func() any { return new(gzip.Reader) }}

func expandGzip(body []byte, limits codec.Limits) ([]byte, error) {
	reader := gzipReaders.Get().(*gzip.Reader)
	defer gzipReaders.Put(reader)
	if err := reader.Reset(bytes.NewReader(body)); err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(reader, int64(limits.MaxBytes)+1))
}

// zstdDecoder starts no goroutine. It uses the output as its window, so a frame that asks for a huge one costs nothing.
var zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true))
})

// expandZstd tries ever larger buffers, since a frame need not state its size, and the library's own limit is fixed
// when a decoder is made.
func expandZstd(body []byte, limits codec.Limits) ([]byte, error) {
	decoder, err := zstdDecoder()
	if err != nil {
		return nil, err
	}
	const largestBlock = 128 << 10
	size := max(8*len(body), 1024)
	var header zstd.Header
	if header.Decode(body) == nil && header.HasFCS {
		if header.FrameContentSize > uint64(limits.MaxBytes) {
			return nil, bounds.TooLarge(limits)
		}
		size = max(int(header.FrameContentSize), 1)
	}
	for ; ; size *= 4 {
		size = min(size, limits.MaxBytes+2*largestBlock)
		expanded, err := decoder.DecodeAll(body, make([]byte, 0, size))
		// A block that finds too little room may be reported as damaged.
		isFull := errors.Is(err, zstd.ErrDecoderSizeExceeded) || err != nil && len(expanded)+largestBlock > size
		if !isFull {
			return expanded, err
		}
		if size == limits.MaxBytes+2*largestBlock {
			return nil, bounds.TooLarge(limits)
		}
	}
}
