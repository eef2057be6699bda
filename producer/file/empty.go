package file

import (
	"os"
	"path/filepath"
	"slices"
	"time"
)

// addRotatedFromEmpty takes up what was written under the name of an empty file, and rotated away, since the last scan.
// It returns the empty files by path, less the info of those that have changed.
func (c *scan) addRotatedFromEmpty() map[string]*trackedFile {
	known := make(map[string]*trackedFile, len(c.empty))
	for _, f := range c.empty {
		known[f.origin.topic] = f
		now := c.listed[f.origin.topic]
		if now != nil && isUnchanged(f.info, now) && os.SameFile(f.info, now) {
			continue
		}
		f.info = nil
		c.addRotatedSince(departure{f, time.Unix(0, f.Modified)})
	}
	return known
}

// noteEmpty remembers the matches that are empty. One that has been filled is kept if the scan left a file for later.
func (c *scan) noteEmpty(known map[string]*trackedFile) {
	var empty []*trackedFile
	for _, file := range c.matches {
		if c.taken[file.path] || len(empty) == maxFiles || file.info.Size() > 0 && !c.partial && c.skipped == nil {
			continue
		}
		f := known[file.path]
		if file.info.Size() == 0 && (f == nil || f.info == nil) {
			f = c.describeEmpty(file)
		}
		if f != nil {
			empty = append(empty, f)
		}
	}
	same := slices.EqualFunc(c.empty, empty, func(a, b *trackedFile) bool { return a.savedFile == b.savedFile })
	c.empty, c.changed = empty, c.changed || !same
}

// describeEmpty gives an empty file the time of its newest rotated file, if that is later than its own. Otherwise a
// file that was rotated earlier, and had a late line, would pass for one that was rotated since.
func (c *scan) describeEmpty(file listedFile) *trackedFile {
	f := &trackedFile{info: file.info}
	f.Path, _ = filepath.Rel(c.config.Path, file.path) // Both are absolute.
	f.setName(c.config.Path, f.Path)
	f.File, f.Modified = c.id(file.path), file.info.ModTime().UnixNano()
	for _, other := range slices.Backward(c.near(f)) {
		modified := other.info.ModTime().UnixNano()
		if modified <= f.Modified {
			break
		}
		if other.asSiblingOf(file.path).isPlainlyRotated() {
			f.Modified = modified
		}
	}
	return f
}
