package file

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
)

const (
	// maxOpenFiles bounds the files of a glob that are open, each of which has buffers of up to about 1 MiB.
	maxOpenFiles = 32
	// maxFiles bounds those that it follows, since all their positions are saved together.
	maxFiles     = 10_000
	maxScanPause = 5 * time.Second
	// unreadableRetry is the time between attempts at a file that cannot be read.
	unreadableRetry = 5 * time.Second
)

// A fileSet follows the files that match a glob. It works in passes: a scan finds out where each file is, and then each
// is read in turn as far as it reached at that scan. It is not safe for concurrent use.
type fileSet struct {
	config   Config
	findings *findings.List

	files        []*trackedFile // in the order in which they were found
	empty        []*trackedFile // as in fileTable
	found, epoch int64          // as in fileTable
	// changed is set if files have come, moved or gone since the table was last given out.
	changed bool
	// unsettled has the new files that are not yet taken up, as they may be copies in the making.
	unsettled map[string]unsettledFile
	// departures are kept until a scan gets as far as dealing with them.
	departures []departure
	open       []*trackedFile // the least recently read first

	// queue is what the present pass has yet to read. began is when its scan did, or zero between passes.
	queue           []*trackedFile
	began, nextScan time.Time
	// partial is set if the pass leaves out something that was there at its scan.
	partial bool
	// The counts of what has been read give the length of a line.
	lines, bytes int64
}

func newFileSet(config Config, start savedPositions) *fileSet {
	table := start.Table
	if table == nil {
		table = tableOf(start)
	}
	s := &fileSet{
		config: config, findings: &findings.List{Logger: config.Logger},
		found: table.Found, epoch: table.Epoch, changed: start.Table == nil,
	}
	s.files, s.empty = restoreFiles(config.Path, table.Files), restoreFiles(config.Path, table.Empty)
	return s
}

func restoreFiles(folder string, all []savedFile) (files []*trackedFile) {
	for _, saved := range all {
		f := &trackedFile{savedFile: saved}
		f.setName(folder, saved.Name)
		files = append(files, f)
	}
	return files
}

func (s *fileSet) absolute(path string) string { return filepath.Join(s.config.Path, path) }

func (s *fileSet) table() *fileTable {
	table := &fileTable{Found: s.found, Epoch: s.epoch, Files: make([]savedFile, len(s.files))}
	for i, f := range s.files {
		table.Files[i] = f.savedFile
	}
	for _, f := range s.empty {
		table.Empty = append(table.Empty, f.savedFile)
	}
	return table
}

// step reads on without waiting for anything to change.
func (s *fileSet) step(ctx context.Context) (result step, _ error) {
	if s.began.IsZero() {
		if time.Now().Before(s.nextScan) {
			return result, nil
		}
		if err := s.beginPass(ctx); err != nil {
			return result, err
		}
	}
	if s.changed { // A file is saved before its first line is read, so that a restart cannot give it other IDs.
		s.changed = false
		return step{table: s.table()}, nil
	}
	for before := s.bytes; len(s.queue) > 0 && len(result.records) < batchRecords && s.bytes-before < batchBytes; {
		records, done := s.read(ctx, s.queue[0])
		result.records = append(result.records, records...)
		if err := ctx.Err(); err != nil {
			return result, err
		}
		if done {
			s.queue = s.queue[1:]
		}
	}
	if len(s.queue) == 0 {
		if !s.partial {
			result.reached = s.began
		}
		s.began = time.Time{}
	}
	return result, nil
}

func (s *fileSet) beginPass(ctx context.Context) error {
	now := time.Now()
	s.partial = false
	if err := s.scan(ctx, now); err != nil {
		return err
	}
	// The longer a scan takes, the less often one is made.
	s.began, s.nextScan = now, time.Now().Add(min(10*time.Since(now), maxScanPause))
	s.queue = slices.DeleteFunc(slices.Clone(s.files), func(f *trackedFile) bool { return !f.isDue(now) })
	return nil
}

// read takes a batch from a file, and reports whether the pass is done with it.
func (s *fileSet) read(ctx context.Context, f *trackedFile) (records []record, done bool) {
	path := s.absolute(f.Path)
	var err error
	if !f.isOpen() {
		err = f.open(ctx, path, s.config)
	}
	if err == nil {
		s.keepOpen(f)
		records, done, err = f.read(ctx)
	}
	for i := range records {
		s.lines, s.bytes = s.lines+1, s.bytes+int64(len(records[i].body))+1
	}
	switch {
	case ctx.Err() != nil:
		return records, false
	case errors.Is(err, errRewritten) || errors.Is(err, fs.ErrNotExist):
		f.close()
		f.rewritten, s.partial = true, true
	case err != nil:
		f.close()
		f.retryAt = time.Now().Add(unreadableRetry)
		s.findings.Problem(path, fmt.Sprintf("a file is passed over until it can be read: %v", err))
	case !done:
		return records, false
	case f.reader.ending == otherText:
		s.partial = true
	default:
		s.finish(f, path)
	}
	return records, true
}

func (s *fileSet) finish(f *trackedFile, path string) {
	s.findings.Clear(path)
	f.finished, f.halfLine = f.info, f.reader.ending == halfJSON && f.reader.lines.unpacked == nil
	if f.halfLine && f.isAbandoned() { // The line is delivered once the file has settled.
		s.partial = true
	}
	if err := f.reader.lines.damage; err != nil {
		s.findings.Incident("damage", fmt.Sprintf("%s is damaged, and its lines after the first %d are lost: %v",
			path, f.Lines, err))
	}
	if f.reader.lines.unpacked != nil {
		f.close()
	}
}

// keepOpen counts a file among the open ones. One that is open can be finished even after it has been deleted.
func (s *fileSet) keepOpen(f *trackedFile) {
	s.open = append(slices.DeleteFunc(s.open, func(other *trackedFile) bool { return other == f || !other.isOpen() }), f)
	if len(s.open) > maxOpenFiles {
		s.open[0].suspend()
		s.open = slices.Delete(s.open, 0, 1)
	}
}

// readThrough makes one pass, and delivers nothing.
func (s *fileSet) readThrough(ctx context.Context) error {
	for {
		if _, err := s.step(ctx); err != nil || s.began.IsZero() {
			return err
		}
	}
}

// unread estimates the lines that the pass has yet to read. It is negative if unknown.
func (s *fileSet) unread() int64 {
	var left int64
	for _, f := range s.queue {
		left += max(f.info.Size()-f.Offset, 0)
	}
	switch {
	case left == 0 && !s.partial:
		return 0
	case left == 0 || s.lines == 0:
		return -1
	}
	return max(int64(float64(left)/float64(s.bytes)*float64(s.lines)), 1)
}

// Diagnose implements [producer.Diagnoser].
func (s *fileSet) Diagnose() producer.Diagnosis { return s.findings.Diagnose() }

func (s *fileSet) close() {
	for _, f := range s.files {
		f.close()
	}
}
