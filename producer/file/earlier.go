package file

import (
	"context"
	"io/fs"
	"os"
	"slices"
)

// maxEarlier is how many generations are watched after they have been left.
const maxEarlier = 8

// maxUnpacked is how many of the latest of those are also looked for in compressed files, which is costly.
const maxUnpacked = 2

// earlierFiles watches the files that were rotated away, because a writer that has not reopened the path goes on
// appending to one of them. Its lines are delivered under that file's generation. A file is held open only once it has
// grown, so that deleting the others frees their space.
type earlierFiles struct {
	config Config
	files  []*earlierFile // oldest first
}

type earlierFile struct {
	at position
	// path and info say where it was last seen. info is nil before the first search.
	path string
	info fs.FileInfo
	// gone is set once it cannot be found or read. Its position still serves to recognise a compressed copy.
	gone   bool
	reader *reader
}

// add begins to watch a generation from the position at which it was left.
func (e *earlierFiles) add(at position) {
	e.files = append(e.files, &earlierFile{at: at})
	if len(e.files) > maxEarlier {
		e.files[0].close()
		e.files = slices.Delete(e.files, 0, 1)
	}
}

// positionIn returns where a file was left.
func (e *earlierFiles) positionIn(id fileID) (_ position, known bool) {
	for _, file := range slices.Backward(e.files) {
		if file.at.File == id {
			return file.at, true
		}
	}
	return position{}, false
}

// forgetFile stops watching a file that now holds the present generation.
func (e *earlierFiles) forgetFile(id fileID) {
	for _, file := range e.files {
		if file.at.File == id {
			file.close()
			file.at.forgetFile(id)
		}
	}
}

func (e *earlierFiles) close() {
	for _, file := range e.files {
		file.close()
	}
}

func (e *earlierFile) close() {
	if e.reader != nil {
		e.reader.close()
	}
	e.reader, e.gone = nil, true
}

// read returns lines that have been appended to one of the files, if there are any.
func (e *earlierFiles) read(ctx context.Context) []record {
	for i, file := range e.files {
		if file.gone {
			continue
		}
		found := file.isUnpacking() || file.find(e.config.Path) ||
			i >= len(e.files)-maxUnpacked && file.openCompressedCopy(ctx, e.config)
		var records []record
		if found {
			records, found = file.read(ctx, e.config)
		}
		if finished := !found || file.isUnpacking() && len(records) == 0; finished && ctx.Err() == nil {
			file.close()
		}
		if len(records) > 0 {
			return records
		}
	}
	return nil
}

// find follows the file through further renames, and reports whether it is still on disk.
func (e *earlierFile) find(stream string) bool {
	if info, err := os.Stat(e.path); err == nil && e.info != nil && os.SameFile(info, e.info) {
		e.info = info
		return true
	}
	for _, subfolders := range []bool{false, true} {
		for _, s := range siblingsOf(stream, subfolders) {
			if s.related && !s.isCompressed() && e.at.File != 0 && s.id() == e.at.File {
				e.path, e.info = s.path, s.info
				return true
			}
		}
	}
	return false
}

func (e *earlierFile) isUnpacking() bool { return e.reader != nil && e.reader.lines.unpacked != nil }

// openCompressedCopy reports whether a copy holds more than was read.
func (e *earlierFile) openCompressedCopy(ctx context.Context, config Config) bool {
	copies := slices.DeleteFunc(siblingsOf(config.Path, true), func(s sibling) bool { return !s.mayBeCopyOf(e.at) })
	unchanged := func(s sibling) bool { return s.unpackedSize() == uint32(e.at.Offset) }
	if e.at.File == 0 || slices.ContainsFunc(copies, unchanged) {
		return false
	}
	for _, s := range copies {
		if r, _ := openAt(ctx, s.path, config, e.at); r != nil {
			if e.reader != nil {
				e.reader.close()
			}
			e.reader = r
			return true
		}
	}
	return false
}

// read reports false if the file no longer holds the lines that were read from it.
func (e *earlierFile) read(ctx context.Context, config Config) (_ []record, ok bool) {
	if e.reader == nil {
		if e.info.Size() <= e.at.Offset {
			return nil, true
		}
		// With no line to know it by, it may be another file that was given a deleted one's identity.
		if e.at.Lines == 0 {
			return nil, false
		}
		r, err := openAt(ctx, e.path, config, e.at)
		if r == nil {
			return nil, err == nil && !e.isAtPath()
		}
		e.reader = r
	}
	records, err := e.reader.read(ctx)
	e.at = e.reader.at
	return records, err == nil
}

// isAtPath is false if the file has been renamed since find saw it.
func (e *earlierFile) isAtPath() bool {
	info, err := os.Stat(e.path)
	return err == nil && os.SameFile(info, e.info)
}

// includes reports whether a sibling is one of the files, or a compressed copy of one. A late line or the compression
// can make it look newer than its successors.
func (e *earlierFiles) includes(ctx context.Context, s sibling) bool {
	return slices.ContainsFunc(e.files, func(file *earlierFile) bool {
		if file.at.Lines == 0 || !s.isCompressed() && s.id() != file.at.File {
			return false
		}
		r, _ := openAt(ctx, s.path, e.config, file.at) // One that cannot be read is not known to be it.
		if r != nil {
			r.close()
		}
		return r != nil
	})
}
