package file

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// A listedFile is a regular file as one scan saw it.
type listedFile struct {
	path string // absolute
	info fs.FileInfo
}

func validateGlob(patterns []string) error {
	var errs []error
	for _, pattern := range patterns {
		if !doublestar.ValidatePattern(pattern) || !fs.ValidPath(pattern) || pattern == "." {
			errs = append(errs, fmt.Errorf("%q is not a pattern within the folder, such as *.jsonl or **/app-*.log", pattern))
		}
	}
	return errors.Join(errs...)
}

// Includes reports whether a stream with a Glob would take up a file at a path, which starts from its folder and has
// forward slashes. It looks at no file.
func (c Config) Includes(relativePath string) bool {
	matches := func(pattern string) bool { return doublestar.MatchUnvalidated(pattern, relativePath) }
	return fs.ValidPath(relativePath) && slices.ContainsFunc(c.Glob, matches) && !c.excludes(relativePath)
}

func (c Config) excludes(relativePath string) bool {
	return slices.ContainsFunc(c.Exclude, func(pattern string) bool {
		return doublestar.MatchUnvalidated(pattern, relativePath) ||
			doublestar.MatchUnvalidated(pattern, path.Base(relativePath))
	})
}

func checkFolder(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s must be a folder, as the stream has a glob", path)
	}
	return err
}

// listMatches returns the files that match, the least recently changed first. It fails if the folder has gone, as when
// its volume is detached, since every file would then be forgotten and later be read again.
func listMatches(config Config) (all []listedFile, _ error) {
	if err := checkFolder(config.Path); err != nil {
		return nil, err
	}
	listed := map[string]bool{}
	for _, pattern := range config.Glob {
		err := doublestar.GlobWalk(os.DirFS(config.Path), pattern, func(name string, _ fs.DirEntry) error {
			if listed[name] || config.excludes(name) {
				return nil
			}
			listed[name] = true
			if file, ok := statFile(filepath.Join(config.Path, name)); ok {
				all = append(all, file)
			}
			return nil
		}, doublestar.WithNoHidden(), doublestar.WithNoFollow())
		if err != nil {
			return nil, err
		}
	}
	slices.SortFunc(all, oldestFirst)
	return all, nil
}

func oldestFirst(a, b listedFile) int {
	return cmp.Or(a.info.ModTime().Compare(b.info.ModTime()), strings.Compare(a.path, b.path))
}

// statFile leaves out a compressed file whose original is still there, as it is unfinished.
func statFile(path string) (_ listedFile, ok bool) {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return listedFile{}, false
	}
	if compressed.MatchString(path) {
		if _, err := os.Stat(compressed.ReplaceAllString(path, "")); err == nil {
			return listedFile{}, false
		}
	}
	return listedFile{path, info}, true
}

// listNear returns the files in a folder, and in those just below it, as in logrotate's olddir.
func listNear(folder string, subfolders bool) (all []listedFile) {
	entries, _ := os.ReadDir(folder) // A folder that cannot be listed has nothing to offer.
	for _, entry := range entries {
		path := filepath.Join(folder, entry.Name())
		if entry.IsDir() && subfolders {
			all = append(all, listNear(path, false)...)
		} else if file, ok := statFile(path); ok {
			all = append(all, file)
		}
	}
	return all
}

// asSiblingOf describes the file's name in relation to another's.
func (l listedFile) asSiblingOf(path string) sibling {
	name, base := filepath.Base(l.path), filepath.Base(path)
	s := sibling{path: l.path, info: l.info}
	if name != base && strings.HasPrefix(name, strings.TrimSuffix(base, filepath.Ext(base))) {
		s.series = seriesOf(compressed.ReplaceAllString(name, ""), base)
		s.related = s.series != "" || strings.HasPrefix(name, base)
	}
	return s
}

func isUnchanged(before, now fs.FileInfo) bool {
	return before != nil && before.Size() == now.Size() && before.ModTime().Equal(now.ModTime())
}
