package file

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/text/transform"

	"github.com/triggerd/triggerd/internal/retry"
)

// errRewritten reports that what was already read from a file is no longer there.
var errRewritten = errors.New("the file was truncated or rewritten")

const (
	chunkBytes = 256 << 10
	// witnessBytes is how much of the start and of the end of what was read is compared on every read.
	witnessBytes = 8 << 10

	gzipSuffix = ".gz"
)

// A textReader reads a growing file as UTF-8, and notices when the file changes under it.
type textReader struct {
	file *os.File
	id   fileID

	offset     int64
	head, tail []byte // the first and last bytes before offset
	scratch    []byte

	// witness is set once the reader has been suspended. Its opening is then past checking.
	witness *witness

	// unpacked gives the content of a rotated file that was compressed. It is nil for any other.
	unpacked *bufio.Reader
	// damage is why it ended too soon.
	damage error

	utf16   transform.Transformer // nil for UTF-8
	opening []byte                // the first text that was returned, up to chunkBytes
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

// unpack has a newly opened file read as gzip.
func (r *textReader) unpack() {
	var content io.Reader
	content, r.damage = gzip.NewReader(r.file)
	if r.damage != nil {
		content = bytes.NewReader(nil)
	}
	r.unpacked = bufio.NewReaderSize(content, chunkBytes)
}

// readInto appends the next chunk of text, and reports whether the file had any more.
func (r *textReader) readInto(text []byte) (_ []byte, more bool, err error) {
	raw, err := r.peek()
	if err != nil {
		return text, false, err
	}
	if len(raw) == 0 {
		return text, false, nil
	}
	start, used := len(text), 0
	if r.offset < signatureBytes {
		first := slices.Concat(r.head, raw[:min(len(raw), signatureBytes)])
		if r.utf16, err = sniff(first); err != nil {
			return text, false, retry.Final(fmt.Errorf("%s %w", r.file.Name(), err))
		}
		if mayStartAMark(first) {
			return text, false, nil
		}
		if r.utf16 != nil && r.offset == 1 {
			used = 1 // the other half of a brace that was read before its encoding showed
		}
	}
	switch {
	case r.utf16 != nil:
		text = slices.Grow(text, 2*len(raw))
		// The only error is for half a character at the end, which is left for next time.
		written, read, _ := r.utf16.Transform(text[start:cap(text)], raw[used:], false)
		text, used = text[:start+written], used+read
	case len(r.opening) == 0 && r.witness == nil:
		// A writer that keeps its offset when its file is truncated leaves a hole of NULs.
		text, used = append(text, bytes.TrimLeft(raw, "\x00")...), len(raw)
	default:
		text, used = append(text, raw...), len(raw)
	}
	if room := chunkBytes - len(r.opening); room > 0 && r.witness == nil {
		opening := append(r.opening, text[start:min(len(text), start+room)]...) //nolint:gocritic // kept only if sound
		if err := checkLayout(opening); err != nil {
			return text[:start], false, retry.Final(fmt.Errorf("%s %w", r.file.Name(), err))
		}
		r.opening = opening
	}
	r.advance(raw[:used])
	return text, used > 0, nil
}

// peek returns the bytes at offset, having checked that those before are as they were.
func (r *textReader) peek() ([]byte, error) {
	if r.unpacked != nil {
		raw, err := r.unpacked.Peek(chunkBytes)
		if err != nil && !errors.Is(err, io.EOF) {
			r.damage = err
		}
		return raw, nil
	}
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
	if r.unpacked != nil {
		defer r.unpacked.Discard(len(raw)) //nolint:errcheck // Those bytes are in its buffer.
	}
	r.offset += int64(len(raw))
	r.head = append(r.head, raw[:min(len(raw), witnessBytes-len(r.head))]...)
	r.tail = append(r.tail, raw[max(0, len(raw)-witnessBytes):]...)
	r.tail = slices.Delete(r.tail, 0, max(0, len(r.tail)-witnessBytes))
}
