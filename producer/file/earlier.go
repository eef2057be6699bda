package file

import (
	"context"
	"io/fs"
	"os"
	"slices"
)

// maxEarlier is how many generations are watched after they have been left.
const maxEarlier = 8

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
	for _, file := range e.files {
		if file.gone {
			continue
		}
		if !file.find(e.config.Path) {
			file.close()
			continue
		}
		records, ok := file.read(ctx, e.config)
		if !ok && ctx.Err() == nil {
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
			if s.related && !s.isCompressed() && s.id() == e.at.File {
				e.path, e.info = s.path, s.info
				return true
			}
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
