package file

import (
	"bytes"
	"context"
)

// excerptBytes is how much of an over-long line is kept, to recognise it by.
const excerptBytes = 1024

var (
	byteOrderMark = []byte("\uFEFF")
	newline       = []byte("\n")
)

// A line is one that is not blank, without its ending or a byte-order mark.
type line struct {
	// text is only an excerpt if the line is too long. It is valid until the next read.
	text    []byte
	tooLong bool
	number  int64 // in the file, from 1
	ordinal int64 // the same, not counting blank lines
	mark
}

// A lineReader splits a growing file into lines, in memory bounded by the longest line allowed.
type lineReader struct {
	*textReader
	limit int

	buffer   []byte
	start    int  // of the unfinished line in buffer
	searched int  // bytes of it known to hold no newline
	spilled  line // the part of it that was dropped for being too long

	number, ordinal int64    // of the last finished line
	sum             checksum // of all finished lines
}

// next returns the next line that has its newline, if there is one.
func (r *lineReader) next(ctx context.Context) (_ line, ok bool, err error) {
	l, ok, err := r.find(ctx)
	if ok {
		r.pass()
		r.ordinal, r.sum = l.ordinal, l.Sum
	}
	return l, ok, err
}

// upcoming returns the next line, finished or not, and stays before it. At the end of the file its length is zero.
func (r *lineReader) upcoming(ctx context.Context) (line, error) {
	l, ok, err := r.find(ctx)
	if !ok && err == nil {
		l, _ = r.unfinished()
	}
	return l, err
}

// find reads up to the newline of the next line, passing blank ones.
func (r *lineReader) find(ctx context.Context) (_ line, ok bool, err error) {
	for {
		rest := r.buffer[r.start:]
		if i := bytes.IndexByte(rest[r.searched:], '\n'); i >= 0 {
			r.searched += i
			if l, ok := r.describe(rest[:r.searched]); ok {
				return l, true, nil
			}
			r.pass()
			continue
		}
		if err := ctx.Err(); err != nil {
			return line{}, false, err
		}
		if more, err := r.fill(); err != nil || !more {
			return line{}, false, err
		}
	}
}

// pass moves beyond the newline that was found.
func (r *lineReader) pass() {
	r.start, r.searched, r.spilled = r.start+r.searched+1, 0, line{}
	r.number++
}

// unfinished returns the last line, if next has found no newline after it.
func (r *lineReader) unfinished() (line, bool) {
	l, ok := r.describe(r.buffer[r.start:])
	l.Open = true
	return l, ok
}

// fill reads more of a line that has no newline so far.
func (r *lineReader) fill() (more bool, err error) {
	rest := r.buffer[r.start:]
	if len(rest)-len("\uFEFF\r\r") > max(r.limit, excerptBytes) || r.spilled.tooLong && len(rest) > chunkBytes {
		// The last byte stays, since it may be the start of CRLF.
		r.spilled = r.extend(rest[:len(rest)-1])
		r.spilled.text = bytes.Clone(r.spilled.text)
		rest = rest[len(rest)-1:]
	}
	switch {
	case cap(r.buffer) > 8*chunkBytes && len(rest) < chunkBytes:
		r.buffer = bytes.Clone(rest) // lets go of the room that a long line needed
	case len(rest) < len(r.buffer):
		r.buffer = append(r.buffer[:0], rest...)
	}
	r.start, r.searched = 0, len(rest)
	r.buffer, more, err = r.readInto(r.buffer)
	return more, err
}

// describe returns the line that ends with text, unless it is blank.
func (r *lineReader) describe(text []byte) (_ line, ok bool) {
	l := r.extend(bytes.TrimSuffix(text, []byte("\r")))
	return l, l.tooLong || !isBlank(l.text)
}

// extend returns the line made of what was spilled, if anything, and text.
func (r *lineReader) extend(text []byte) line {
	l := r.spilled
	if !l.tooLong {
		text = bytes.TrimPrefix(text, byteOrderMark)
		l = line{text: text, number: r.number + 1, ordinal: r.ordinal + 1}
		l.Before = r.sum.add(newline)
		l.Sum = l.Before
		if len(text) > r.limit {
			l.text, l.tooLong = text[:min(len(text), excerptBytes)], true
		}
	}
	l.Sum, l.Length = l.Sum.add(text), l.Length+int64(len(text))
	return l
}

// consumed is a file offset up to which every line has been returned. For UTF-16 it errs on the low side.
func (r *lineReader) consumed() int64 {
	waiting := int64(len(r.buffer)-r.start) + r.spilled.Length
	if r.utf16 != nil {
		waiting *= 2
	}
	return r.offset - waiting
}

func isBlank(text []byte) bool { return len(bytes.TrimLeft(text, " \t\r")) == 0 }
