package decode

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/cespare/xxhash/v2"
)

// maxSearched bounds the entries of folders that one pattern goes through.
const maxSearched = 100_000

// A pattern is a glob below a folder, whose own name is taken as it stands. Unlike with filepath.Glob, ** stands for
// any folders, and a wildcard matches no hidden name. A Kubernetes volume has each file again under ..data, and
// editors keep hidden copies.
type pattern struct {
	dir   string
	parts []string
}

// IsPattern reports whether a path has wildcards.
func IsPattern(path string) bool { return strings.ContainsAny(path, "*?[") }

// Match returns the files, in order, that a pattern which was written at a place matches. They are named as the place's
// own file is: from the working directory, unless that or the pattern is absolute.
func (d *Decoder) Match(at Place, glob string) ([]string, error) {
	p := &pattern{dir: filepath.Dir(cmp.Or(at.File, d.path))}
	if filepath.IsAbs(glob) {
		volume := filepath.VolumeName(glob)
		p.dir, glob = volume+string(filepath.Separator), glob[len(volume):]
	}
	if !IsPattern(glob) {
		return []string{filepath.Join(p.dir, glob)}, nil
	}
	p.parts = slices.Compact(strings.Split(filepath.ToSlash(filepath.Clean(glob)), "/"))
	source := Source{Path: filepath.Join(p.dir, glob), pattern: p}
	var known bool
	if source.content, known = d.reused[source.Path]; !known {
		matches, err := p.find()
		if err != nil {
			return nil, err
		}
		source.content = []byte(strings.Join(matches, "\x00"))
	}
	source.digest = xxhash.Sum64(source.content)
	d.sources = append(d.sources, source)
	return strings.FieldsFunc(string(source.content), func(r rune) bool { return r == 0 }), nil
}

func (p *pattern) find() ([]string, error) {
	s := new(search)
	err := s.walk(p.dir, p.parts)
	slices.Sort(s.found)
	return slices.Compact(s.found), err
}

// A search is one walk for the matches of a pattern.
type search struct {
	found    []string
	searched int
}

func (s *search) walk(path string, parts []string) error {
	if len(parts) == 0 {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			s.found = append(s.found, path)
		}
		return nil
	}
	if !IsPattern(parts[0]) {
		return s.walk(filepath.Join(path, parts[0]), parts[1:])
	}
	entries, err := os.ReadDir(path)
	if errors.Is(err, syscall.ENOTDIR) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ELOOP) {
		entries = nil
	} else if err != nil {
		return err
	}
	s.searched += len(entries)
	if s.searched > maxSearched {
		return fmt.Errorf("it goes through more than %d files and folders", maxSearched)
	}
	rest := parts[1:]
	if parts[0] == "**" {
		if err := s.walk(path, rest); err != nil {
			return err
		}
		rest = parts
	}
	for _, entry := range entries {
		matches, err := filepath.Match(parts[0], entry.Name())
		if err == nil && matches && (entry.Name()[0] != '.' || parts[0][0] == '.') {
			err = s.walk(filepath.Join(path, entry.Name()), rest)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
