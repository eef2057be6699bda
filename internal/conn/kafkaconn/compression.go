package kafkaconn

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/findings"
)

var codecs = map[string]kgo.CompressionCodec{
	"snappy": kgo.SnappyCompression(),
	"gzip":   kgo.GzipCompression(),
	"lz4":    kgo.Lz4Compression(),
	"zstd":   kgo.ZstdCompression(),
	"none":   kgo.NoCompression(),
}

// A Compressor compresses what a client writes, until a broker refuses its codec. It is safe for concurrent use.
type Compressor struct {
	name    string
	codec   kgo.Compressor // nil for none
	refused atomic.Bool
}

// NewCompressor returns a compressor for the named codec. The default is snappy.
func NewCompressor(name string) (*Compressor, error) {
	name = cmp.Or(name, "snappy")
	codec, known := codecs[name]
	if !known {
		return nil, fmt.Errorf("compression %q is not snappy, gzip, lz4, zstd or none", name)
	}
	compressor, err := kgo.DefaultCompressor(codec)
	return &Compressor{name: name, codec: compressor}, err
}

// Compress implements [kgo.Compressor]. A nil result has the client send the batch as it is.
func (c *Compressor) Compress(
	dst *bytes.Buffer, src []byte, flags ...kgo.CompressFlag,
) ([]byte, kgo.CompressionCodecType) {
	if c.codec == nil || c.refused.Load() {
		return nil, kgo.CodecNone
	}
	return c.codec.Compress(dst, src, flags...)
}

// FallBack ends compression if one of the results of a write is a refusal of the codec, and adds a warning to the
// list. It reports whether it did, in which case the records that failed should be written again.
func (c *Compressor) FallBack(results []error, list *findings.List) bool {
	// Apache Kafka gives the first of these errors, and Event Hubs the second.
	err := errors.Join(results...)
	isRefusal := errors.Is(err, kerr.UnsupportedCompressionType) || errors.Is(err, kerr.UnsupportedForMessageFormat)
	if !isRefusal || c.codec == nil || c.refused.Swap(true) {
		return false
	}
	list.Warn("compression", fmt.Sprintf(
		"the broker refused %s compression, so records are written uncompressed; set compression to a codec that it takes",
		c.name))
	return true
}
