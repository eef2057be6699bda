package decompress_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/decompress"
	"github.com/triggerd/triggerd/producer"
)

const limit = 300_000

var both = codec.Chain(decompress.Gzip(), decompress.Zstd())

func decode(tb testing.TB, body []byte) ([]byte, error) {
	tb.Helper()
	got, err := both.Decode(tb.Context(), &producer.Message{Key: []byte("k"), Body: body}, codec.Limits{MaxBytes: limit})
	if err == nil && string(got.Key) != "k" {
		tb.Errorf("the key became %q", got.Key)
	}
	return got.Body, err
}

// compressions returns a text in gzip, and in zstd with and without its size stated.
func compressions(tb testing.TB, text string) map[string][]byte {
	tb.Helper()
	var gzipped, streamed bytes.Buffer
	encoder, err := zstd.NewWriter(&streamed, zstd.WithEncoderConcurrency(1), zstd.WithZeroFrames(true))
	if err != nil {
		tb.Fatal(err)
	}
	for _, w := range []interface {
		io.WriteCloser
		Flush() error
	}{gzip.NewWriter(&gzipped), encoder} {
		_, err := io.WriteString(w, text)
		if err := errors.Join(err, w.Flush(), w.Close()); err != nil {
			tb.Fatal(err)
		}
	}
	return map[string][]byte{
		"gzip": gzipped.Bytes(), "zstd": encoder.EncodeAll([]byte(text), nil), "zstd streamed": streamed.Bytes(),
	}
}

func TestBodiesExpandUpToTheLimit(t *testing.T) {
	for _, size := range []int{0, 1, 5000, limit / 2, limit, limit + 1, 8 * limit} {
		text := strings.Repeat("ab", size)[:size]
		for name, once := range compressions(t, text) {
			for copies := 1; copies <= 2; copies++ {
				got, err := decode(t, bytes.Repeat(once, copies))
				if copies*size > limit {
					if err == nil || !strings.Contains(err.Error(), "expands past the limit of 300000 bytes") {
						t.Errorf("%s, %d × %d bytes: got %v", name, copies, size, err)
					}
				} else if err != nil || got == nil || string(got) != strings.Repeat(text, copies) {
					t.Errorf("%s, %d × %d bytes: got %d and %v", name, copies, size, len(got), err)
				}
			}
		}
	}
}

func TestOtherBodiesPassAndDamagedOnesAreRefused(t *testing.T) {
	for _, body := range [][]byte{nil, {}, []byte(`{"a":1}`), {0x1f}} {
		if got, err := decode(t, body); err != nil || !bytes.Equal(got, body) || (got == nil) != (body == nil) {
			t.Errorf("%q: got %q and %v", body, got, err)
		}
	}
	for name, whole := range compressions(t, "some text") {
		_, err := decode(t, whole[:len(whole)-3])
		if err == nil || !strings.Contains(err.Error(), "does not decompress as "+name[:4]) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAZstdWindowIsNotTakenForTheSize(t *testing.T) {
	const start, lastBlock = "\x28\xb5\x2f\xfd\x00", "\x11\x00\x00{}"
	if got, err := decode(t, []byte(start+"\x88"+lastBlock)); string(got) != "{}" {
		t.Errorf("a window of 128 MiB gave %q and %v", got, err)
	}
	if _, err := decode(t, []byte(start+"\xff"+lastBlock)); err == nil || !strings.Contains(err.Error(), "window") {
		t.Errorf("a window of terabytes gave %v", err)
	}
}

func FuzzDecompress(f *testing.F) {
	for _, body := range compressions(f, strings.Repeat("some text ", 100)) {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		if got, _ := decode(t, body); len(got) > max(limit, len(body)) {
			t.Errorf("got %d bytes", len(got))
		}
	})
}
