package file

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A sibling is a file beside the stream's own, which may be an earlier generation of it.
type sibling struct {
	path string
	info fs.FileInfo
	// related is set for any name that adds to the stream's, such as app.jsonl.old.
	related bool
	// series is set only for a name that rotation would give, such as app.jsonl.1 or app-2026-01-02.jsonl. Files that
	// were rotated in the same way have the same series.
	series string
}

var (
	rotationStamp = regexp.MustCompile(`^[._-][0-9][0-9TZ:._-]*$`)
	digits        = regexp.MustCompile(`[0-9]+`)
)

// siblingsOf lists the other files in path's folder, least recently changed first. A folder that cannot be listed has
// none.
func siblingsOf(path string) []sibling {
	dir, base := filepath.Split(path)
	entries, _ := os.ReadDir(dir)
	var all []sibling
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil || !info.Mode().IsRegular() || entry.Name() == base {
			continue
		}
		s := sibling{path: filepath.Join(dir, entry.Name()), info: info, series: seriesOf(entry.Name(), base)}
		s.related = s.series != "" || strings.HasPrefix(entry.Name(), base)
		all = append(all, s)
	}
	slices.SortStableFunc(all, func(a, b sibling) int { return a.info.ModTime().Compare(b.info.ModTime()) })
	return all
}

func seriesOf(name, base string) string {
	extension := filepath.Ext(base)
	for _, around := range [][2]string{{base, ""}, {strings.TrimSuffix(base, extension), extension}} {
		rest, hasPrefix := strings.CutPrefix(name, around[0])
		stamp, hasSuffix := strings.CutSuffix(rest, around[1])
		if hasPrefix && hasSuffix && rotationStamp.MatchString(stamp) {
			return digits.ReplaceAllString(stamp, "0") + around[1]
		}
	}
	return ""
}

// id returns the sibling's identity, or zero if it cannot be opened.
func (s sibling) id() fileID {
	text, err := openText(s.path)
	if err != nil {
		return 0
	}
	defer text.close()
	return text.id
}

// rotationOf reports whether old was rotated away from path. If more files have been since, it names the first.
func rotationOf(old fs.FileInfo, path string) (rotated bool, next string) {
	all := siblingsOf(path)
	i := slices.IndexFunc(all, func(s sibling) bool { return s.series != "" && os.SameFile(s.info, old) })
	if i < 0 {
		return false, ""
	}
	for _, s := range all[i+1:] {
		if s.series == all[i].series && s.info.ModTime().After(all[i].info.ModTime()) {
			return true, s.path
		}
	}
	return true, ""
}
