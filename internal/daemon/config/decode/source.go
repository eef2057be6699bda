package decode

import (
	"os"
	"time"

	"github.com/cespare/xxhash/v2"
)

// A Source is a file as it was when a decoder read it.
type Source struct {
	Path   string
	digest uint64

	// These are from the last time that the content was compared.
	size     int64
	modified time.Time
	changed  bool
}

// Sources lists the regular files that have been read as text. A pipe cannot be read again, so it is left out.
func (d *Decoder) Sources() []Source { return d.sources }

// NoteFile adds a file that another package is about to read to the [Decoder.Sources], if it can be read.
func (d *Decoder) NoteFile(path string) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return // Reading a pipe would leave nothing for that package.
	}
	if content, err := ReadLimited(path); err == nil {
		d.noteSource(path, content)
	}
}

func (d *Decoder) noteSource(path string, content []byte) {
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		d.sources = append(d.sources, Source{Path: path, digest: xxhash.Sum64(content)})
	}
}

// HasChanged reports whether the file is gone or has other content. It does not read one whose size and time it has
// seen, unless the time is so recent that a further write could share it. Calls must not overlap.
func (s *Source) HasChanged() bool {
	const timeResolution = 3 * time.Second
	info, err := os.Stat(s.Path)
	if err != nil || !info.Mode().IsRegular() {
		return true
	}
	if info.Size() != s.size || !info.ModTime().Equal(s.modified) || time.Since(s.modified).Abs() < timeResolution {
		content, err := ReadLimited(s.Path)
		s.size, s.modified = info.Size(), info.ModTime()
		s.changed = err != nil || xxhash.Sum64(content) != s.digest
	}
	return s.changed
}
