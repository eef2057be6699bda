package file

import (
	"bytes"
	"errors"
	"io"
)

// maxSuspendedBytes bounds the unfinished line that a suspended reader keeps.
const maxSuspendedBytes = 2 << 10

// A witness stands for the head and the tail of a reader that is suspended.
type witness struct {
	head, tail int
	sum        checksum
}

// suspend closes the file and lets go of the buffers. It does nothing, and reports false, if it would keep too much.
func (r *lineReader) suspend() bool {
	rest := r.buffer[r.start:]
	// The check of the layout needs the first two lines.
	if r.unpacked != nil || r.ordinal < 2 || len(rest) > maxSuspendedBytes {
		return false
	}
	r.close()
	r.witness = &witness{len(r.head), len(r.tail), checksum(0).add(r.head).add(r.tail)}
	r.buffer, r.start = bytes.Clone(rest), 0
	r.file, r.head, r.tail, r.scratch, r.opening = nil, nil, nil, nil, nil
	return true
}

// resume undoes suspend, or returns errRewritten if the file is not the same.
func (r *lineReader) resume(path string) error {
	text, err := openText(path)
	if err != nil {
		return err
	}
	head, tail := make([]byte, r.witness.head), make([]byte, r.witness.tail)
	if _, err = text.file.ReadAt(head, 0); err == nil {
		_, err = text.file.ReadAt(tail, r.offset-int64(len(tail)))
	}
	if errors.Is(err, io.EOF) || err == nil && (text.id != r.id || checksum(0).add(head).add(tail) != r.witness.sum) {
		err = errRewritten
	}
	if err != nil {
		text.close()
		return err
	}
	r.file, r.head, r.tail = text.file, head, tail
	return nil
}
