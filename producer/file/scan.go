package file

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	// maxUnsettled is the longest that a new file is suspected of being a copy in the making.
	maxUnsettled = 30 * time.Second
	// lateWriterPatience is how long a file that was put away must be unchanged before it is forgotten.
	lateWriterPatience = 5 * time.Minute
)

type unsettledFile struct {
	info             fs.FileInfo
	noticed, changed time.Time
}

// A scan works out which file on disk is which of a set's. A file is known by its identity and content, and not by its
// name, so one that is rotated to a name which also matches is not read twice.
type scan struct {
	*fileSet
	now     time.Time
	matches []listedFile
	listed  map[string]fs.FileInfo // the matches by path
	// taken has the paths that belong to a tracked file, and byID has the files themselves, which links also lead to.
	taken map[string]bool
	byID  map[fileID][]fs.FileInfo
	// skipped is why a file could not be taken up or reached, if any could not.
	skipped error
	// These two keep what has been looked up.
	ids     map[string]fileID
	folders map[string][]listedFile
}

func (s *fileSet) scan(ctx context.Context, now time.Time) error {
	matches, err := listMatches(s.config)
	if err != nil {
		return err
	}
	c := &scan{
		fileSet: s, now: now, matches: matches, taken: map[string]bool{}, byID: map[fileID][]fs.FileInfo{},
		ids: map[string]fileID{}, folders: map[string][]listedFile{}, listed: make(map[string]fs.FileInfo, len(matches)),
	}
	for _, match := range matches {
		c.listed[match.path] = match.info
	}
	displaced := c.findInPlace()
	if s.nextScan.IsZero() { // This is the first scan.
		c.noteVacantNames(s.files)
	} else {
		c.noteVacantNames(displaced)
	}
	c.relocate(ctx, displaced)
	if err := ctx.Err(); err != nil {
		return err // The search was cut short, and proves nothing.
	}
	c.forgetLost()
	c.forgetPutAway()
	for _, f := range s.departures {
		if f.lostAt.IsZero() || !slices.Contains(s.files, f.trackedFile) { // It has been found, or given up.
			c.addRotatedSince(f)
		}
	}
	s.departures = nil
	empty := c.addRotatedFromEmpty()
	c.addMatches()
	c.noteEmpty(empty)
	c.report()
	return nil
}

func (c *scan) report() {
	if len(c.files) == 0 && len(c.matches) == 0 {
		c.findings.Warn("unmatched", fmt.Sprintf("no file in %s matches %q", c.config.Path, c.config.Glob))
	} else {
		c.findings.Clear("unmatched")
	}
	if c.skipped != nil {
		c.findings.Problem("skipped", "files that match are not read: "+c.skipped.Error())
	} else {
		c.findings.Clear("skipped")
	}
}

// findInPlace returns the files that are not where they were.
func (c *scan) findInPlace() (displaced []*trackedFile) {
	for _, f := range c.files {
		path := c.absolute(f.Path)
		f.unreachable = nil
		info, ok := c.listed[path]
		if !ok {
			var err error
			if info, err = os.Stat(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
				f.unreachable = err
			}
		}
		switch {
		case info == nil || f.rewritten || !f.lostAt.IsZero():
			displaced = append(displaced, f)
		case f.info != nil && os.SameFile(f.info, info), f.info == nil && f.Path != "" && c.id(path) == f.File:
			c.place(f, listedFile{path, info})
		default:
			displaced = append(displaced, f)
		}
	}
	return displaced
}

// A departure is a file that has left the name under which it was found, and when it was last changed there.
type departure struct {
	*trackedFile
	modified time.Time
}

// noteVacantNames counts as departures those of some files that were rotated earlier, and have no successor yet. One
// may since have been created, filled and rotated away unseen.
func (c *scan) noteVacantNames(some []*trackedFile) {
	if len(some) == 0 {
		return
	}
	latest := map[string]*trackedFile{}
	for _, f := range c.files {
		latest[f.Name] = f
	}
	for _, f := range some {
		rotated := listedFile{path: c.absolute(f.Path)}.asSiblingOf(f.origin.topic).series != ""
		if rotated && latest[f.Name] == f {
			c.departures = append(c.departures, departure{f, time.Unix(0, f.Modified)})
		}
	}
}

// relocate looks for each file by its identity. Only then does it go by content, which could be another file's too.
func (c *scan) relocate(ctx context.Context, displaced []*trackedFile) {
	for _, f := range displaced {
		if f.Path == f.Name && f.Name != "" {
			c.departures = append(c.departures, departure{f, time.Unix(0, f.Modified)})
		}
	}
	displaced = slices.DeleteFunc(displaced, func(f *trackedFile) bool { return c.findRenamed(ctx, f) })
	for _, f := range displaced {
		switch {
		case c.findCopy(ctx, f):
		case f.unreachable != nil: // It may still be there, and would be read again if it were forgotten.
			f.lostAt, c.skipped = time.Time{}, f.unreachable
		default:
			f.lostAt = cmp.Or(f.lostAt, c.now)
		}
	}
}

func (c *scan) findRenamed(ctx context.Context, f *trackedFile) bool {
	for _, candidates := range [][]listedFile{c.near(f), c.matches} {
		for _, file := range candidates {
			if c.taken[file.path] || f.info != nil && !os.SameFile(f.info, file.info) || c.id(file.path) != f.File {
				continue
			}
			// The identity of a file that was closed and deleted can be given to a new one, even with the same lines.
			certain := !f.rewritten && (f.isOpen() || f.endsAtPosition(file.info) || isUnchanged(f.info, file.info))
			// The size of a compressed file cannot be compared with the offset, but its time can with the position's.
			likely := file.asSiblingOf(f.origin.topic).related || file.asSiblingOf(f.livePath()).related ||
				f.Name == "" || file.info.Size() > f.Offset || file.info.ModTime().UnixNano() == f.Modified
			if certain {
				c.place(f, file)
				return true
			}
			if likely && c.moveIfItHolds(ctx, f, file) {
				return true
			}
		}
	}
	return false
}

// findCopy looks for a file that an editor has saved again, or that was copied or compressed on rotation.
func (c *scan) findCopy(ctx context.Context, f *trackedFile) bool {
	if f.Lines == 0 { // Any file would pass.
		return false
	}
	if file, ok := statFile(c.absolute(f.Path)); ok && !c.taken[file.path] && c.moveIfItHolds(ctx, f, file) {
		return true
	}
	for _, file := range slices.Backward(c.near(f)) {
		s := file.asSiblingOf(f.origin.topic)
		eligible := s.series != "" && !s.isCompressed() || s.mayBeCopyOf(f.position) ||
			file.asSiblingOf(f.livePath()).mayBeCopyOf(f.position) ||
			file.path == c.absolute(f.Path)+gzipSuffix
		if eligible && !c.taken[file.path] && c.moveIfItHolds(ctx, f, file) {
			return true
		}
	}
	return false
}

func (c *scan) moveIfItHolds(ctx context.Context, f *trackedFile, file listedFile) bool {
	r, _ := openAt(ctx, file.path, c.config, f.position) // One that cannot be read is not known to be it.
	if r == nil {
		return false
	}
	f.close()
	f.reader, f.File, f.finished, c.changed = r, r.at.File, nil, true
	c.keepOpen(f)
	c.place(f, file)
	return true
}

// place notes where a file is.
func (c *scan) place(f *trackedFile, file listedFile) {
	if f.info == nil && f.reader == nil && f.endsAtPosition(file.info) {
		f.finished = file.info
	}
	if file.path != c.absolute(f.Path) {
		c.findings.Clear(c.absolute(f.Path))
		f.Path, _ = filepath.Rel(c.config.Path, file.path) // Both are absolute.
		c.epoch, c.changed = c.epoch+1, true
	}
	if f.Name == "" {
		f.setName(c.config.Path, f.Path)
	}
	f.info, f.lostAt, f.rewritten = file.info, time.Time{}, false
	f.unreachable, f.leaving = nil, false
	c.taken[file.path], c.byID[f.File] = true, append(c.byID[f.File], file.info)
}

// forgetLost gives up the files that have been missing for a while. Until then their paths are kept from other files,
// since an editor may be writing them back.
func (c *scan) forgetLost() {
	c.files = slices.DeleteFunc(c.files, func(f *trackedFile) bool {
		if f.lostAt.IsZero() {
			return false
		}
		if f.isOpen() {
			if info, err := f.reader.lines.file.Stat(); err == nil {
				f.info = info
			}
		}
		f.leaving = c.now.Sub(f.lostAt) >= settleTime
		if !f.leaving || f.isOpen() && f.isDue(c.now) {
			c.taken[c.absolute(f.Path)], c.partial = true, true
			return false
		}
		_, err := os.Stat(c.absolute(f.Path))
		// Rotation gives the name of its oldest file to the next. That loses nothing if the file is known to be finished.
		replaced := err == nil && f.Path != "" && (f.Path == f.Name || f.info == nil)
		if replaced || f.halfLine || f.info != nil && !isUnchanged(f.finished, f.info) {
			c.findings.Incident("gap "+f.Name, fmt.Sprintf("at %s, %s was found truncated, replaced or deleted, with no "+
				"copy of it; any lines that followed its first %d are lost", c.now.UTC().Format(time.RFC3339), f.Name, f.Lines))
		}
		c.findings.Clear(c.absolute(f.Path))
		f.close()
		c.epoch, c.changed = c.epoch+1, true
		return true
	})
}

// forgetPutAway gives up the finished files that were moved out of the glob other than by rotation, as to an archive.
func (c *scan) forgetPutAway() {
	c.files = slices.DeleteFunc(c.files, func(f *trackedFile) bool {
		located := f.lostAt.IsZero() && f.unreachable == nil
		if f.Path == f.Name || !located || c.now.Sub(f.info.ModTime()) < lateWriterPatience {
			return false
		}
		file := listedFile{c.absolute(f.Path), f.info}
		if file.asSiblingOf(f.origin.topic).related || c.config.Includes(filepath.ToSlash(f.Path)) {
			return false
		}
		f.leaving = true
		if f.isDue(c.now) {
			return false
		}
		c.findings.Clear(file.path)
		f.close()
		c.changed = true
		return true
	})
}

// addRotatedSince takes up the files that have had a name, and were rotated away, between two scans.
func (c *scan) addRotatedSince(left departure) {
	for _, file := range c.near(left.trackedFile) {
		modified := file.info.ModTime()
		if modified.Before(left.modified) || c.taken[file.path] || !file.asSiblingOf(left.origin.topic).isPlainlyRotated() {
			continue
		}
		// An empty file can be filled within the tick of the clock in which it was created.
		if modified.After(left.modified) || left.Lines == 0 && c.id(file.path) == left.File {
			c.add(file, left.Name)
			c.epoch++
		}
	}
}

func (c *scan) addMatches() {
	before, tracked := c.unsettled, c.files
	c.unsettled = map[string]unsettledFile{}
	for _, file := range c.matches {
		// An empty file has nothing by which to know it later.
		if c.taken[file.path] || file.info.Size() == 0 || c.isUnsettled(file, before[file.path], tracked) {
			continue
		}
		name, _ := filepath.Rel(c.config.Path, file.path) // Both are absolute.
		c.add(file, name)
	}
}

// isUnsettled holds back a file that may be the copy of a tracked one, until it has stopped growing. By then the
// original has been truncated or deleted, and finds the copy.
func (c *scan) isUnsettled(file listedFile, seen unsettledFile, tracked []*trackedFile) bool {
	if len(tracked) == 0 || len(tracked) >= maxFiles {
		return false
	}
	mayBeCopy := compressed.MatchString(file.path) || slices.ContainsFunc(tracked, func(f *trackedFile) bool {
		return file.asSiblingOf(f.origin.topic).series != ""
	})
	if !isUnchanged(seen.info, file.info) {
		seen = unsettledFile{info: file.info, noticed: cmp.Or(seen.noticed, c.now), changed: c.now}
	}
	if !mayBeCopy || c.now.Sub(seen.changed) >= 2*settleTime || c.now.Sub(seen.noticed) >= maxUnsettled {
		return false
	}
	c.unsettled[file.path], c.partial = seen, true
	return true
}

func (c *scan) add(file listedFile, name string) {
	if len(c.files) >= maxFiles {
		c.skipped = fmt.Errorf("a stream follows %d files at most; delete or exclude some", maxFiles)
		return
	}
	text, err := openText(file.path)
	if errors.Is(err, fs.ErrNotExist) {
		c.partial = true
		return
	}
	if err != nil {
		c.skipped = err
		return
	}
	defer text.close()
	// The path may have been given to another file since it was listed.
	if opened, err := text.file.Stat(); err != nil || !os.SameFile(opened, file.info) {
		c.partial = true
		return
	}
	if slices.ContainsFunc(c.byID[text.id], func(info fs.FileInfo) bool { return os.SameFile(info, file.info) }) {
		return
	}
	c.found++
	f := &trackedFile{savedFile: savedFile{Epoch: c.epoch, position: position{
		Generation: c.found, File: text.id, Modified: file.info.ModTime().UnixNano(),
	}}}
	f.setName(c.config.Path, name)
	f.Path, _ = filepath.Rel(c.config.Path, file.path) // Both are absolute.
	c.place(f, file)
	c.files, c.changed = append(c.files, f), true
}

// near lists the files around the one given and, if its name is a symbolic link, around that link's target.
func (c *scan) near(f *trackedFile) []listedFile {
	if f.Name == "" {
		return nil
	}
	folder := filepath.Dir(f.origin.topic)
	if target, err := filepath.EvalSymlinks(f.origin.topic); err == nil && isLink(f.origin.topic) {
		folder = filepath.Dir(target)
	}
	if _, listed := c.folders[folder]; !listed {
		c.folders[folder] = slices.SortedFunc(slices.Values(listNear(folder, true)), oldestFirst)
	}
	return c.folders[folder]
}

func (c *scan) id(path string) fileID {
	if _, known := c.ids[path]; !known {
		c.ids[path] = sibling{path: path}.id()
	}
	return c.ids[path]
}
