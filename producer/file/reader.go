package file

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"time"
	"unicode/utf8"
)

const (
	// One read stops at either of these.
	batchRecords = 4096
	batchBytes   = 1 << 20

	// textPatience is how long a last line with no newline, and no JSON to show that it is whole, must stay unchanged.
	textPatience = 3 * time.Second
)

// A record is what becomes a message, each time it is delivered.
type record struct {
	body   []byte
	defect error
	number int64
	end    position
	read   time.Time
	origin *origin // nil unless the stream has a glob
}

// A reader turns the lines of one file into records, and decides when a last line with no newline is whole.
type reader struct {
	lines       lineReader
	requireUTF8 bool
	opened      fs.FileInfo // the file as it was then
	at          position    // after the last record
	grew        time.Time

	// The last line is examined once for each size of the file.
	examined int64
	ending   ending
}

// An ending says what is known of the text after a file's last newline.
type ending int

const (
	nothingNew  ending = iota
	wholeObject        // can be delivered now
	halfJSON           // is held until its rest arrives
	otherText          // is delivered once it has stopped changing
)

func openReader(path string, config Config) (*reader, error) {
	text, err := openText(path)
	if err != nil {
		return nil, err
	}
	if path != config.Path && strings.HasSuffix(path, gzipSuffix) {
		text.unpack()
	}
	r := newReader(text, config)
	if r.opened, err = text.file.Stat(); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

// openAt returns a reader that stands at a position, or nil if the file at path does not hold it.
func openAt(ctx context.Context, path string, config Config, at position) (*reader, error) {
	r, err := openReader(path, config)
	if err != nil {
		return nil, unlessTransient(err)
	}
	if found, err := r.seek(ctx, at); !found {
		r.close()
		return nil, unlessTransient(err)
	}
	return r, nil
}

func newReader(text *textReader, config Config) *reader {
	return &reader{
		lines: lineReader{textReader: text, limit: config.MaxLineBytes}, requireUTF8: config.RequireUTF8, grew: time.Now(),
	}
}

func (r *reader) close() { r.lines.close() }

// seek reads a newly opened file up to a position, and reports whether it holds the content that led there.
func (r *reader) seek(ctx context.Context, to position) (found bool, err error) {
	r.at = to
	r.at.File = r.lines.id
	if to.Lines == 0 {
		return true, nil
	}
	for r.lines.ordinal < to.Lines-1 {
		if _, ok, err := r.lines.next(ctx); err != nil || !ok {
			return false, err
		}
	}
	l, err := r.lines.upcoming(ctx)
	switch {
	case err != nil || l.Before != to.Before || l.Length < to.Length:
		return false, err
	case l.Length == to.Length:
		return l.Sum == to.Sum, nil
	}
	// An over-long line has lost the bytes by which to check its start.
	return to.Open && (l.tooLong || l.Before.add(l.text[:to.Length]) == to.Sum), nil
}

// read returns the next records, or none at the end of the file. Records that come with an error are sound.
func (r *reader) read(ctx context.Context) (records []record, err error) {
	now, offset := time.Now(), r.lines.offset
	for size := 0; len(records) < batchRecords && size < batchBytes; {
		l, ok, err := r.lines.next(ctx)
		if r.lines.offset != offset {
			r.grew = now
		}
		if err != nil {
			return records, err
		}
		if !ok {
			return r.readEnding(records, now), nil
		}
		records = r.take(records, l, now)
		size += len(l.text)
	}
	return records, nil
}

func (r *reader) readEnding(records []record, now time.Time) []record {
	if r.examined != r.lines.offset {
		r.examined, r.ending = r.lines.offset, r.examine()
	}
	if r.ending == wholeObject || r.ending == otherText && r.unchangedFor(textPatience) {
		return r.flush(records, now)
	}
	return records
}

func (r *reader) examine() ending {
	l, ok := r.lines.unfinished()
	if !ok {
		return nothingNew
	}
	text := bytes.TrimSpace(r.untaken(l))
	switch {
	case len(text) == 0:
		return nothingNew
	case l.tooLong || !bytes.ContainsAny(text[:1], `{["`):
		return otherText
	case text[0] == '{' && json.Valid(text):
		return wholeObject
	case errors.Is(json.NewDecoder(bytes.NewReader(text)).Decode(new(json.RawMessage)), io.ErrUnexpectedEOF):
		return halfJSON
	}
	return otherText
}

func (r *reader) unchangedFor(d time.Duration) bool {
	if time.Since(r.grew) >= d {
		return true
	}
	info, err := r.lines.file.Stat()
	return err == nil && info.Size() == r.lines.offset && time.Since(info.ModTime()) >= d
}

// flush takes the last line as it stands.
func (r *reader) flush(records []record, now time.Time) []record {
	r.ending = nothingNew
	if l, ok := r.lines.unfinished(); ok {
		return r.take(records, l, now)
	}
	return records
}

// take adds a record for whatever of l has not been delivered.
func (r *reader) take(records []record, l line, now time.Time) []record {
	text := r.untaken(l)
	if text == nil {
		return records
	}
	r.at.Lines, r.at.mark, r.at.Offset = l.ordinal, l.mark, r.lines.consumed()
	next := record{body: bytes.Clone(text), number: l.number, end: r.at, read: now}
	switch {
	case l.tooLong:
		next.defect = fmt.Errorf("line %d is longer than the limit of %s; only its start is kept",
			l.number, formatSize(r.lines.limit))
	case r.requireUTF8 && !utf8.Valid(text):
		next.defect = notUTF8(l)
	}
	return append(records, next)
}

// notUTF8 describes the first byte of a line that starts no character.
func notUTF8(l line) error {
	rest := l.text
	for len(rest) > 1 {
		r, size := utf8.DecodeRune(rest)
		if r == utf8.RuneError && size == 1 {
			break
		}
		rest = rest[size:]
	}
	return fmt.Errorf("line %d is not UTF-8 at byte %d (%#x), and may be in a legacy code page such as Windows-1252; "+
		"save the file as UTF-8", l.number, len(l.text)-len(rest)+1, rest[0])
}

// untaken returns the text to deliver for l, or nil. A line that was delivered before it had its newline may have
// grown. What follows a JSON object is then a message of its own. Other text was a piece, and is sent again whole.
func (r *reader) untaken(l line) []byte {
	switch taken := r.at.Length; {
	case l.ordinal > r.at.Lines:
		return l.text
	case l.Length == taken || l.tooLong && taken > int64(r.lines.limit):
		return nil
	case l.tooLong:
		return l.text
	case isBlank(l.text[taken:]):
		return nil
	case looksLikeObject(l.text[:taken]):
		return l.text[taken:]
	}
	return l.text
}

func looksLikeObject(text []byte) bool {
	text = bytes.TrimSpace(text)
	return bytes.HasPrefix(text, []byte("{")) && bytes.HasSuffix(text, []byte("}"))
}

func formatSize(size int) string {
	if size%(1<<20) == 0 {
		return fmt.Sprintf("%d MiB", size>>20)
	}
	return fmt.Sprintf("%d bytes", size)
}
