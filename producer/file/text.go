package file

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// errRewritten reports that what was already read from a file is no longer there.
var errRewritten = errors.New("the file was truncated or rewritten")

const (
	chunkBytes = 256 << 10
	// witnessBytes is how much of the start and of the end of what was read is compared on every read.
	witnessBytes = 8 << 10
)

// A textReader reads a growing file as UTF-8, and notices when the file changes under it.
type textReader struct {
	file *os.File
	id   fileID

	offset     int64
	head, tail []byte // the first and last bytes before offset
	scratch    []byte

	begun bool                  // text has been returned, so the encoding is known
	utf16 transform.Transformer // nil for UTF-8
}

func openText(path string) (*textReader, error) {
	// Opening a named pipe would block.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is a folder, pipe or device, not a file", path)
	}
	file, err := openShared(path)
	if err != nil {
		return nil, err
	}
	id, err := identify(file)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &textReader{file: file, id: id}, nil
}

func (r *textReader) close() { _ = r.file.Close() } // nothing was written, so nothing can be lost

// readInto appends the next chunk of text, and reports whether the file had any more.
func (r *textReader) readInto(text []byte) (_ []byte, more bool, err error) {
	raw, err := r.peek()
	if err != nil {
		return text, false, err
	}
	if !r.begun {
		if r.utf16, err = sniff(raw); err != nil {
			return text, false, fmt.Errorf("%s %w", r.file.Name(), err)
		}
	}
	start, used := len(text), len(raw)
	switch {
	case !r.begun && mayStartAMark(raw):
		used = 0
	case r.utf16 != nil:
		text = slices.Grow(text, 2*len(raw))
		var n int
		// The only error is for half a character at the end, which is left for next time.
		n, used, _ = r.utf16.Transform(text[start:cap(text)], raw, false)
		text = text[:start+n]
	case !r.begun:
		// A writer that keeps its offset when its file is truncated leaves a hole of NULs.
		text = append(text, bytes.TrimLeft(raw, "\x00")...)
	default:
		text = append(text, raw...)
	}
	if !r.begun && prettyPrinted.Match(text[start:]) {
		return text[:start], false, fmt.Errorf("%s holds a pretty-printed JSON array or object from its first line, "+
			"not JSON Lines: put one value on each line, as `jq -c '.[]'` does for an array and `jq -c .` for objects",
			r.file.Name())
	}
	r.begun = r.begun || len(text) > start
	r.advance(raw[:used])
	return text, used > 0, nil
}

// peek returns the bytes at offset, having checked that those before are as they were.
func (r *textReader) peek() ([]byte, error) {
	if r.scratch == nil {
		r.scratch = make([]byte, 2*witnessBytes+chunkBytes)
	}
	head, rest := r.scratch[:len(r.head)], r.scratch[witnessBytes:][:len(r.tail)+chunkBytes]
	n, err := r.file.ReadAt(rest, r.offset-int64(len(r.tail)))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	h, err := r.file.ReadAt(head, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	raw, intact := bytes.CutPrefix(rest[:n], r.tail)
	if !intact || !bytes.Equal(head[:h], r.head) {
		return nil, errRewritten
	}
	return raw, nil
}

func (r *textReader) advance(raw []byte) {
	r.offset += int64(len(raw))
	r.head = append(r.head, raw[:min(len(raw), witnessBytes-len(r.head))]...)
	r.tail = append(r.tail, raw[max(0, len(raw)-witnessBytes):]...)
	r.tail = slices.Delete(r.tail, 0, max(0, len(r.tail)-witnessBytes))
}

// mayStartAMark reports whether a file's only bytes so far could still turn out to be a byte-order mark.
func mayStartAMark(raw []byte) bool {
	return slices.Contains([]string{"\xff", "\xfe", "\xef", "\xef\xbb"}, string(raw[:min(len(raw), 3)]))
}

// sniff tells the encoding from a file's first bytes. The byte-order mark is left in the text.
func sniff(raw []byte) (utf16 transform.Transformer, err error) {
	startsWith := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return bytes.HasPrefix(raw, []byte(p)) })
	}
	switch {
	case startsWith("\xff\xfe\x00\x00", "\x00\x00\xfe\xff"):
		return nil, errors.New("is UTF-32: save it as UTF-8")
	case startsWith("\x1f\x8b\x08", "\x28\xb5\x2f\xfd", "\xfd7zXZ\x00", "PK\x03\x04"):
		return nil, errors.New("is compressed: unpack it first")
	case startsWith("\xff\xfe", "{\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder(), nil
	case startsWith("\xfe\xff", "\x00{\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder(), nil
	}
	return nil, nil
}

// prettyPrinted matches a first line that only opens an array, or opens an object whose fields are indented below,
// or holds the first of an array's objects.
var prettyPrinted = regexp.MustCompile(`^\x{FEFF}?\s*(\[[ \t]*\{?\s*\n|\{\s*\n[ \t]+"|\[[ \t]*\{.*\},\s*\n)`)
