package file

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// rotationOf reports whether old was rotated away from the path. If more files have been since, it names the first.
func (f *follower) rotationOf(ctx context.Context, old fs.FileInfo) (rotated bool, next string) {
	for _, subfolders := range []bool{false, true} {
		all := siblingsOf(f.config.Path, subfolders)
		i := slices.IndexFunc(all, func(s sibling) bool { return s.series != "" && os.SameFile(s.info, old) })
		if i < 0 {
			continue
		}
		// A late line or compression may have made the old file newer than those that followed it.
		since := old.ModTime()
		if seen := f.reader.at.Modified; seen != 0 && seen < since.UnixNano() {
			since = time.Unix(0, seen)
		}
		return true, f.firstUnread(ctx, all, since, func(s sibling) bool {
			inSeries := s.series == all[i].series || all[i].series == linkedSeries && s.series != ""
			return inSeries && !os.SameFile(s.info, old)
		})
	}
	return false, ""
}

// successorOf names the file to read after one that is no longer on disk: the first that was rotated away since, or
// else the one at the path.
func (f *follower) successorOf(ctx context.Context, gone position) string {
	if gone.Modified == 0 {
		return f.config.Path
	}
	all := siblingsOf(f.config.Path, false)
	if next := f.firstUnread(ctx, all, time.Unix(0, gone.Modified), sibling.isPlainlyRotated); next != "" {
		return next
	}
	return f.config.Path
}

// firstUnread returns the first eligible file that changed after a time and has not been read, or "" if there is none.
// It reports those that it cannot read.
func (f *follower) firstUnread(
	ctx context.Context, all []sibling, after time.Time, eligible func(sibling) bool,
) string {
	for _, s := range all {
		switch {
		case !eligible(s) || !s.info.ModTime().After(after) || f.earlier.includes(ctx, s):
		case s.isCompressed() && !strings.HasSuffix(s.path, gzipSuffix):
			f.findings.Incident("compressed "+s.info.ModTime().String(), fmt.Sprintf("lines in %s may have been passed over, "+
				"as only gzip can be unpacked; rotate with gzip or with logrotate's delaycompress", filepath.Base(s.path)))
		default:
			return s.path
		}
	}
	return ""
}

// reportGap warns that reading went on without the end of a file.
func (f *follower) reportGap(after position) {
	const key = "gap"
	f.findings.Clear(key) // so that each one is logged
	f.findings.Incident(key, fmt.Sprintf("at %s the file was found truncated or replaced, with no copy of the old one; "+
		"any lines that followed its first %d are lost", time.Now().UTC().Format(time.RFC3339), after.Lines))
}
