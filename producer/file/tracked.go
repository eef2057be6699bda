package file

import (
	"context"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"
)

// An origin is what the messages of one file of a glob share.
type origin struct{ topic, idPrefix string }

// A trackedFile is one file of a glob, under whatever name it has now. Its position is that of the last line read.
type trackedFile struct {
	savedFile
	origin *origin
	// info is the file at the last scan, and finished is the file when it was last read to its end. Either may be nil.
	info, finished fs.FileInfo
	// reader is nil, open or suspended.
	reader *reader

	// lostAt is when the file was first not found, and is zero while it is known where it is.
	lostAt time.Time
	// rewritten is set once the file at Path has proved not to hold the position.
	rewritten bool
	// retryAt is when to try a file that could not be read.
	retryAt time.Time
	// unreachable is why the last scan could not tell whether the file is at its path.
	unreachable error
	// halfLine is set if the file ended in unfinished JSON when it was last read to its end.
	halfLine bool
	// leaving is set if the file is to be forgotten as soon as it has been read.
	leaving bool
}

func (f *trackedFile) setName(folder, name string) {
	f.Name = name
	f.origin = &origin{
		topic:    filepath.Join(folder, name),
		idPrefix: url.PathEscape(filepath.ToSlash(name)) + "@" + strconv.FormatInt(f.Epoch, 10),
	}
}

// rotationNumber ends a name such as app.log.1 or app.log.2.gz.
var rotationNumber = regexp.MustCompile(`\.[0-9]{1,3}(\.gz)?$`)

// livePath is where the file was found or, if it had been rotated by then, where it was written.
func (f *trackedFile) livePath() string { return rotationNumber.ReplaceAllString(f.origin.topic, "") }

func (f *trackedFile) isOpen() bool { return f.reader != nil && f.reader.lines.file != nil }

func (f *trackedFile) close() {
	if f.isOpen() {
		f.reader.close()
	}
	f.reader = nil
}

// endsAtPosition reports whether a file has the size and the time that this one had when it was read to its end. That
// spares a restart from reading every file again to verify its position.
func (f *trackedFile) endsAtPosition(info fs.FileInfo) bool {
	return info.Size() == f.Offset && info.ModTime().UnixNano() == f.Modified
}

// isDue reports whether the file may have lines that are not read.
func (f *trackedFile) isDue(now time.Time) bool {
	readable := f.unreachable == nil && (f.lostAt.IsZero() || f.isOpen())
	return readable && !now.Before(f.retryAt) && (!isUnchanged(f.finished, f.info) || f.halfLine && f.isAbandoned())
}

// isAbandoned reports whether the file is about to be forgotten, or its writer has moved on to a new one.
func (f *trackedFile) isAbandoned() bool {
	if f.leaving {
		return true
	}
	live := f.livePath()
	if f.Path != f.Name {
		live = f.origin.topic
	} else if live == f.origin.topic {
		return false
	}
	next, ok := statFile(live)
	return ok && next.info.Size() > 0 && !os.SameFile(next.info, f.info)
}

// givesUpHalfLine reports whether the unfinished JSON that a read has ended at is to be delivered as it is.
func (f *trackedFile) givesUpHalfLine() bool {
	r := f.reader
	if r.lines.unpacked != nil {
		return r.lines.damage == nil // An archive that is cut short may still be being written.
	}
	return f.isAbandoned() && r.unchangedFor(settleTime)
}

// modified returns the time of an open file as it was read. The scan's is too early if the file has grown since.
func (f *trackedFile) modified() time.Time {
	lines := &f.reader.lines
	if lines.unpacked == nil && lines.offset > f.info.Size() {
		if info, err := lines.file.Stat(); err == nil && info.Size() == lines.offset {
			return info.ModTime()
		}
	}
	return f.info.ModTime()
}

// open returns errRewritten if the file at the path does not hold the position.
func (f *trackedFile) open(ctx context.Context, path string, config Config) (err error) {
	if f.reader != nil {
		if err := f.reader.lines.resume(path); !errors.Is(err, errRewritten) {
			return err
		}
	}
	if f.reader, err = openAt(ctx, path, config, f.position); f.reader == nil && err == nil {
		return errRewritten
	}
	return err
}

// suspend closes the file. If that can be done in little memory, it keeps enough to go on without reading it again.
func (f *trackedFile) suspend() {
	if !f.isOpen() || !f.reader.lines.suspend() {
		f.close()
	}
}

// read returns the next records of an open file, and whether it has given all that it had at the last scan.
func (f *trackedFile) read(ctx context.Context) (records []record, done bool, err error) {
	r := f.reader
	records, err = r.read(ctx)
	if err == nil {
		r.at.Modified = f.modified().UnixNano()
		if len(records) == 0 && r.ending == halfJSON && f.givesUpHalfLine() {
			records = r.flush(nil, time.Now())
		}
	}
	for i := range records {
		records[i].origin, records[i].end.Modified = f.origin, r.at.Modified
	}
	f.position = r.at
	return records, len(records) == 0 || r.lines.unpacked == nil && r.lines.consumed() >= f.info.Size(), err
}
