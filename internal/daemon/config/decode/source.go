package decode

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
)

// A Source is a file as it was when a decoder read it, or a pattern with the files that it then matched.
type Source struct {
	Path string
	// Secret is set for a file that ${file:…} names.
	Secret bool

	pattern *pattern // nil for a file
	fixed   bool     // for what is never compared, such as a pipe
	content []byte   // for [Decoder.Reuse]
	digest  uint64

	// These are from the last time that the content was compared.
	seen       os.FileInfo
	seenDigest uint64
}

// Sources lists what has been read.
func (d *Decoder) Sources() []Source {
	if !slices.ContainsFunc(d.sources, func(s Source) bool { return s.Secret }) {
		for i := range d.sources {
			d.sources[i].content = nil // there will be no reason to reuse it
		}
	}
	return d.sources
}

// Reuse has the decoder read secrets afresh, and all else as it was when an earlier decoder read it.
func (d *Decoder) Reuse(earlier []Source) {
	d.reused = map[string][]byte{}
	for i := range earlier {
		if !earlier[i].Secret {
			d.reused[earlier[i].Path] = earlier[i].content
		}
	}
}

// Reuses reports whether Reuse has been called, so that what is on disk now says nothing of the files.
func (d *Decoder) Reuses() bool { return d.reused != nil }

// ReadFile is [ReadLimited] for a file that is to be among the sources.
func (d *Decoder) ReadFile(path string) ([]byte, error) {
	content, known := d.reused[path]
	if !known {
		var err error
		if content, err = ReadLimited(path); err != nil {
			return nil, err
		}
	}
	info, err := os.Stat(path)
	pipe := err == nil && !info.Mode().IsRegular()
	d.sources = append(d.sources, Source{Path: path, fixed: pipe, content: content, digest: xxhash.Sum64(content)})
	d.bytesRead += len(content)
	return content, nil
}

// RealPath returns a name for a file that is the same by whichever links it is reached.
func (d *Decoder) RealPath(path string) string {
	key := "real path of " + path
	resolved, known := d.reused[key]
	if !known {
		absolute, _ := filepath.Abs(path)
		target, _ := filepath.EvalSymlinks(absolute) // reading the file will say what is wrong
		resolved = []byte(cmp.Or(target, absolute))
	}
	d.sources = append(d.sources, Source{Path: key, fixed: true, content: resolved})
	return string(resolved)
}

// BytesRead is the total size of the files that have been read, other than secrets.
func (d *Decoder) BytesRead() int { return d.bytesRead }

// Compare reports whether a file is gone or has other content, or a pattern other matches. state differs between two
// calls if the source changed between them. Calls must not overlap.
func (s *Source) Compare() (changed bool, state uint64) {
	if s.pattern != nil {
		return s.compareMatches()
	}
	if s.fixed {
		return false, 0
	}
	info, err := os.Stat(s.Path)
	if err != nil || !info.Mode().IsRegular() {
		return true, 0
	}
	// A file that looks the same is not read, unless its time is so recent that a further write could share it.
	const timeResolution = 3 * time.Second
	if s.seen == nil || !os.SameFile(info, s.seen) || info.Size() != s.seen.Size() ||
		!info.ModTime().Equal(s.seen.ModTime()) || time.Since(info.ModTime()).Abs() < timeResolution {
		content, err := ReadLimited(s.Path)
		if err != nil {
			return true, 0
		}
		s.seen, s.seenDigest = info, xxhash.Sum64(content)
	}
	return s.seenDigest != s.digest, s.seenDigest
}

func (s *Source) compareMatches() (changed bool, state uint64) {
	matches, err := s.pattern.find()
	if err == nil && xxhash.Sum64String(strings.Join(matches, "\x00")) == s.digest {
		return false, s.digest
	}
	// A new match is no source yet, so nothing else would notice that it is still being written.
	hash := xxhash.New()
	for _, path := range matches {
		if info, err := os.Stat(path); err == nil {
			_, _ = fmt.Fprintln(hash, path, info.Size(), info.ModTime().UnixNano()) // a hash cannot fail
		}
	}
	return true, hash.Sum64()
}
