// Package jsonout writes the JSON of a decoded message, within a stream's limits. Event IDs may be derived from that
// text, so the way in which a value is spelt must never change.
package jsonout

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"math"
	"math/big"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/codec/internal/bounds"
)

// A Writer collects one document. Its first error sticks, and a caller that loops must stop once [Writer.Failed].
type Writer struct {
	text   []byte
	depth  int
	limits codec.Limits
	err    error
}

var writers = sync.Pool{New: func() any { return new(Writer) }}

// New returns an empty writer, which [Writer.Finish] takes back.
func New(limits codec.Limits) *Writer {
	w := writers.Get().(*Writer)
	*w = Writer{text: w.text[:0], limits: limits}
	return w
}

// Finish returns the document. The writer must not be used again.
func (w *Writer) Finish() (text []byte, err error) {
	const largestReused = 1 << 20
	if !w.Failed() {
		text = bytes.Clone(w.text)
	}
	err = w.err
	if cap(w.text) <= largestReused {
		writers.Put(w)
	}
	return text, err
}

// Fail records an error, unless there is one already.
func (w *Writer) Fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

// Failed reports whether there has been an error, or the document is past a limit.
func (w *Writer) Failed() bool { return !w.hasRoom(0) }

func (w *Writer) hasRoom(size int) bool {
	if w.err == nil && len(w.text)+size > w.limits.MaxBytes {
		w.err = bounds.TooLarge(w.limits)
	}
	return w.err == nil
}

// Open begins an object or an array with its bracket.
func (w *Writer) Open(bracket byte) {
	w.depth++
	if w.depth > w.limits.MaxDepth {
		w.Fail(bounds.TooDeep(w.limits))
	}
	w.text = append(w.text, bracket)
}

// Close ends an object or an array with its bracket.
func (w *Writer) Close(bracket byte) {
	w.depth--
	w.text = append(w.text, bracket)
}

// Next comes before each item or member, and writes a comma unless that is the first.
func (w *Writer) Next() {
	if last := w.text[len(w.text)-1]; last != '{' && last != '[' {
		w.text = append(w.text, ',')
	}
}

// Member begins an object's member.
func (w *Writer) Member(name string) {
	w.Next()
	w.String(name)
	w.text = append(w.text, ':')
}

// Raw writes text that is JSON already.
func (w *Writer) Raw(text string) { w.text = append(w.text, text...) }

// Null writes null.
func (w *Writer) Null() { w.Raw("null") }

// Bool writes true or false.
func (w *Writer) Bool(b bool) { w.text = strconv.AppendBool(w.text, b) }

// Int writes every digit.
func (w *Writer) Int(n int64) { w.text = strconv.AppendInt(w.text, n, 10) }

// Uint writes every digit.
func (w *Writer) Uint(n uint64) { w.text = strconv.AppendUint(w.text, n, 10) }

// Float writes the fewest digits that identify a float of 32 or 64 bits. What JSON has no number for is a string.
func (w *Writer) Float(f float64, bits int) {
	switch size := math.Abs(f); {
	case math.IsNaN(f):
		w.Raw(`"NaN"`)
	case math.IsInf(f, 1):
		w.Raw(`"Infinity"`)
	case math.IsInf(f, -1):
		w.Raw(`"-Infinity"`)
	case size != 0 && (size < 1e-6 || size >= 1e21):
		w.text = strconv.AppendFloat(w.text, f, 'e', -1, bits)
	default:
		w.text = strconv.AppendFloat(w.text, f, 'f', -1, bits)
	}
}

// Decimal writes unscaled × 10^-scale exactly. unscaled is in big-endian two's complement.
func (w *Writer) Decimal(unscaled []byte, scale int64) {
	// The time to find the digits grows faster than their number. PostgreSQL's largest declared precision is 1,000.
	const maxBytes, maxScale = 512, 1200
	if len(unscaled) > maxBytes || scale > maxScale || scale < -maxScale {
		w.Fail(fmt.Errorf("a decimal has more than %d digits", maxScale))
		return
	}
	n := new(big.Int).SetBytes(unscaled)
	if len(unscaled) > 0 && unscaled[0] >= 0x80 {
		n.Sub(new(big.Int).Lsh(big.NewInt(1), uint(8*len(unscaled))), n)
		w.Raw("-")
	}
	digits, places := n.String(), int(scale)
	switch {
	case places > 0:
		digits = strings.Repeat("0", max(0, places+1-len(digits))) + digits
		w.Raw(digits[:len(digits)-places] + "." + digits[len(digits)-places:])
	case n.Sign() == 0:
		w.Raw("0")
	default:
		w.Raw(digits + strings.Repeat("0", -places))
	}
}

// Bytes writes a string in base64.
func (w *Writer) Bytes(b []byte) {
	if w.hasRoom(base64.StdEncoding.EncodedLen(len(b))) {
		w.text = append(base64.StdEncoding.AppendEncode(append(w.text, '"'), b), '"')
	}
}

// String writes a string, with U+FFFD for each byte that is not UTF-8.
func (w *Writer) String(s string) {
	w.text = append(w.text, '"')
	for w.hasRoom(len(s)) && s != "" {
		plain := 0
		for plain < len(s) && isPlain[s[plain]] {
			plain++
		}
		w.text = append(w.text, s[:plain]...)
		s = s[plain:]
		if s == "" {
			break
		}
		r, size := utf8.DecodeRuneInString(s)
		w.special(r)
		s = s[size:]
	}
	w.text = append(w.text, '"')
}

// Quote returns what [Writer.String] would write.
func Quote(s string) string {
	w := Writer{limits: codec.Limits{MaxBytes: math.MaxInt}}
	w.String(s)
	return string(w.text)
}

var isPlain = func() (table [256]bool) {
	for c := ' '; c < utf8.RuneSelf; c++ {
		table[c] = c != '"' && c != '\\'
	}
	return table
}()

func (w *Writer) special(r rune) {
	const escaped, letters, hex = "\"\\\n\r\t", `"\nrt`, "0123456789abcdef"
	switch i := strings.IndexRune(escaped, r); {
	case i >= 0:
		w.text = append(w.text, '\\', letters[i])
	case r < ' ':
		w.text = append(w.text, '\\', 'u', '0', '0', hex[r>>4], hex[r&0xf])
	default:
		w.text = utf8.AppendRune(w.text, r)
	}
}
