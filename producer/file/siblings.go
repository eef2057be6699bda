package file

import (
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A sibling is a file near the stream's own, which may be another generation of it.
type sibling struct {
	path string
	info fs.FileInfo
	// related is set for any name that adds to the stream's, such as app.jsonl.old.
	related bool
	// series is set only for a name that rotation would give, such as app.jsonl.1, app.jsonl.2.gz or
	// app-2026-01-02.jsonl. Files that were rotated in the same way have the same series.
	series string
}

// linkedSeries holds the files that a symbolic link may have pointed to, whose names differ from its target's only in
// their numbers.
const linkedSeries = "linked"

var (
	rotationStamp = regexp.MustCompile(`^[._-][0-9][0-9TZ:._-]*$`)
	digits        = regexp.MustCompile(`[0-9]+`)
	dateStart     = regexp.MustCompile(`^((19|20)[0-9]{2}|[0-9]{6,})$`)
	compressed    = regexp.MustCompile(`\.(gz|bz2|xz|zst|lz4|zip)$`)
	// shardName matches the series of a name such as app-2.jsonl, which may be a different stream altogether.
	shardName = regexp.MustCompile(`^[._-]0\.[^0]`)
)

// siblingsOf lists the other files in path's folder and, if path is a symbolic link, in its target's. With subfolders
// it adds the rotated files one level down, as in logrotate's olddir. The least recently changed comes first.
func siblingsOf(path string, subfolders bool) []sibling {
	all := listFolder(filepath.Dir(path), filepath.Base(path), subfolders)
	if isLink(path) {
		all = withTargetsSiblings(all, path, subfolders)
	}
	// A compressed file is unfinished for as long as its original is there.
	paths := map[string]bool{}
	for _, s := range all {
		paths[s.path] = true
	}
	live, _ := os.Stat(path) // If it is missing, it is the same as no other.
	all = slices.DeleteFunc(all, func(s sibling) bool {
		return os.SameFile(s.info, live) || s.isCompressed() && paths[compressed.ReplaceAllString(s.path, "")]
	})
	slices.SortStableFunc(all, func(a, b sibling) int { return a.info.ModTime().Compare(b.info.ModTime()) })
	return all
}

func withTargetsSiblings(all []sibling, link string, subfolders bool) []sibling {
	target, err := filepath.EvalSymlinks(link)
	if err != nil {
		return all
	}
	fixed, varying := cutAtDate(filepath.Base(target))
	pattern := withoutNumbers(varying)
	for _, s := range listFolder(filepath.Dir(target), filepath.Base(target), subfolders) {
		name, hasFixed := strings.CutPrefix(compressed.ReplaceAllString(s.info.Name(), ""), fixed)
		name = withoutNumbers(name)
		if s.series == "" && hasFixed && (name == pattern || seriesOf(name, pattern) != "") {
			s.series, s.related = linkedSeries, true
		}
		if s.related || !sameFolder(link, target) {
			all = slices.DeleteFunc(all, func(listed sibling) bool { return os.SameFile(listed.info, s.info) })
			all = append(all, s)
		}
	}
	return all
}

// cutAtDate splits a name before its date, if it has one. An earlier number, as in web1-20260102.log, names a writer.
func cutAtDate(name string) (before, rest string) {
	for _, number := range digits.FindAllStringIndex(name, -1) {
		if dateStart.MatchString(name[number[0]:number[1]]) {
			return name[:number[0]], name[number[0]:]
		}
	}
	return "", name
}

func isLink(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.Mode()&fs.ModeSymlink != 0
}

func sameFolder(a, b string) bool {
	folder, err := filepath.EvalSymlinks(filepath.Dir(a))
	return err == nil && folder == filepath.Dir(b)
}

// listFolder finds nothing in a folder that cannot be listed.
func listFolder(dir, base string, subfolders bool) (all []sibling) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() && subfolders {
			all = append(all, listSubfolder(filepath.Join(dir, entry.Name()), base)...)
		} else if s, ok := describeSibling(dir, entry, base); ok {
			all = append(all, s)
		}
	}
	return all
}

func listSubfolder(dir, base string) (all []sibling) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if seriesOf(compressed.ReplaceAllString(entry.Name(), ""), base) == "" {
			continue
		}
		if s, ok := describeSibling(dir, entry, base); ok {
			s.series = filepath.Join(dir, s.series)
			all = append(all, s)
		}
	}
	return all
}

func describeSibling(dir string, entry fs.DirEntry, base string) (_ sibling, ok bool) {
	info, err := entry.Info()
	if err != nil || !info.Mode().IsRegular() || entry.Name() == base {
		return sibling{}, false
	}
	series := seriesOf(compressed.ReplaceAllString(entry.Name(), ""), base)
	return sibling{
		path: filepath.Join(dir, entry.Name()), info: info,
		series: series, related: series != "" || strings.HasPrefix(entry.Name(), base),
	}, true
}

func seriesOf(name, base string) string {
	extension := filepath.Ext(base)
	for _, around := range [][2]string{{base, ""}, {strings.TrimSuffix(base, extension), extension}} {
		rest, hasPrefix := strings.CutPrefix(name, around[0])
		stamp, hasSuffix := strings.CutSuffix(rest, around[1])
		if hasPrefix && hasSuffix && rotationStamp.MatchString(stamp) {
			return withoutNumbers(stamp) + around[1]
		}
	}
	return ""
}

func withoutNumbers(name string) string { return digits.ReplaceAllString(name, "0") }

func (s sibling) isCompressed() bool { return compressed.MatchString(s.path) }

// mayBeCopyOf reports whether the file is compressed, and recent enough to hold a position.
func (s sibling) mayBeCopyOf(at position) bool {
	// Compression may round the time down.
	return at.Lines > 0 && s.series != "" && s.isCompressed() && s.info.ModTime().Unix() >= at.Modified/int64(time.Second)
}

// unpackedSize returns the lower 32 bits of the size that a gzip file gives for its content, or zero.
func (s sibling) unpackedSize() uint32 {
	var size [4]byte
	file, err := openShared(s.path)
	if err != nil {
		return 0
	}
	defer file.Close()                                          //nolint:errcheck // It was only read.
	_, _ = file.ReadAt(size[:], s.info.Size()-int64(len(size))) // A failure leaves zero.
	return binary.LittleEndian.Uint32(size[:])
}

// isPlainlyRotated reports whether the name alone shows that the file was rotated away from the stream's path.
func (s sibling) isPlainlyRotated() bool {
	const dateDigits = 8
	dated := len(strings.Join(digits.FindAllString(s.info.Name(), -1), "")) >= dateDigits
	return s.series != "" && (dated || s.series != linkedSeries && !shardName.MatchString(s.series))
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
