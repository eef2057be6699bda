package file

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
)

// settleTime is how long a change at the path is given to complete: an editor to write the content back, or a program
// to finish with the file that was rotated away.
const settleTime = time.Second

// A follower decides which file to read, as files come and go at one path. It is not safe for concurrent use.
type follower struct {
	config   Config
	reader   *reader // nil while the position has to be found
	earlier  earlierFiles
	findings *findings.List

	// at and leftover are what remains of the last reader while there is none.
	at       position
	leftover []record
	doubt    time.Time // when a change at the path was noticed; zero if there is none
	// missingSince is when the path was first seen to have no file, and absent is set once that has lasted. A file that
	// then appears is a new one, whatever it holds.
	missingSince time.Time
	absent       bool

	firstSize int64 // of the file at the path when the follower was made
	goal      goal

	warnedAt *mark // of the last warning about a half-written line
}

// A goal is the file that was at the path at some time, with its size then. It is zero once it has been reached.
type goal struct {
	at   time.Time
	file fs.FileInfo
}

// A step is the result of one look at the files.
type step struct {
	records []record
	// began, if set, starts a generation. It comes after the records.
	began *position
	// table, if set, replaces that of a glob in the same way.
	table *fileTable
	// reached, if set, is a time such that all that was there then has now been returned.
	reached time.Time
}

func newFollower(config Config, start savedPositions) (*follower, error) {
	now := time.Now()
	text, err := openText(config.Path)
	if err != nil {
		return nil, err
	}
	defer text.close()
	info, err := text.file.Stat()
	if err != nil {
		return nil, err
	}
	if _, _, err := text.readInto(nil); err != nil {
		return nil, err
	}
	f := &follower{
		config: config, at: start.position, firstSize: info.Size(), goal: goal{now, info},
		earlier: earlierFiles{config: config}, findings: &findings.List{Logger: config.Logger},
	}
	for _, at := range start.Earlier {
		f.earlier.add(at)
	}
	return f, nil
}

// Diagnose implements [producer.Diagnoser].
func (f *follower) Diagnose() producer.Diagnosis { return f.findings.Diagnose() }

func (f *follower) close() {
	f.use(nil)
	f.earlier.close()
}

func (f *follower) use(r *reader) {
	if f.reader != nil {
		f.reader.close()
	}
	f.reader, f.leftover, f.doubt = r, nil, time.Time{}
	f.missingSince, f.absent = time.Time{}, false
}

// step reads on without waiting for anything to change. Records that come with an error are sound.
func (f *follower) step(ctx context.Context) (step, error) {
	if f.reader == nil {
		if s, err := f.locate(ctx); err != nil || f.reader == nil || s.began != nil {
			return s, err
		}
	}
	r, now := f.reader, time.Now()
	live, _ := os.Stat(f.config.Path) // A missing file is dealt with at the end of this one.
	if live != nil {
		f.renewGoal(now, live)
	}
	if late := f.earlier.read(ctx); len(late) > 0 {
		return step{records: late}, nil
	}
	records, err := r.read(ctx)
	if err == nil && os.SameFile(live, r.opened) { // After a rewrite, the time would be that of the next generation.
		r.at.Modified = live.ModTime().UnixNano()
	}
	if len(records) > 0 && records[0].end.Lines == 1 && arrayOfObjects.Match(records[0].body) {
		f.config.Logger.Warn("the first line is a JSON array, which is one message; "+
			"for a message for each item, convert the file with `jq -c '.[]'`", "line", records[0].number)
	}
	switch {
	case errors.Is(err, errRewritten):
		f.use(nil)
		f.at = r.at
		f.leftover = r.flush(nil, time.Now())
		return step{records: records}, nil
	case err != nil || len(records) > 0:
		return step{records: records, reached: f.reachGoal()}, err
	}
	return f.atEnd(ctx, now)
}

// renewGoal sets a goal if there is none, or if the file has been replaced or cut so that it cannot be reached.
func (f *follower) renewGoal(now time.Time, live fs.FileInfo) {
	if old := f.goal.file; old == nil || !os.SameFile(old, live) || live.Size() < old.Size() {
		f.goal = goal{now, live}
	}
}

// reachGoal returns the goal's time if the reader has come so far, and otherwise zero.
func (f *follower) reachGoal() (at time.Time) {
	lines := &f.reader.lines
	if f.goal.file == nil || lines.consumed() < f.goal.file.Size() {
		return at
	}
	if current, err := lines.file.Stat(); err == nil && os.SameFile(current, f.goal.file) {
		at, f.goal = f.goal.at, goal{}
	}
	return at
}

// atEnd sees whether the file that has been read to its end is still the one at the path, and moves on if not.
func (f *follower) atEnd(ctx context.Context, now time.Time) (step, error) {
	r := f.reader
	current, err := r.lines.file.Stat()
	if err != nil {
		return step{}, err
	}
	live, err := os.Stat(f.config.Path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		f.missingSince = cmp.Or(f.missingSince, now)
		f.absent = now.Sub(f.missingSince) >= settleTime
		return f.idleStep(now), nil
	case err != nil:
		return step{}, err
	case os.SameFile(current, live):
		f.missingSince, f.absent = time.Time{}, false
		return f.idleStep(now), nil
	}

	rotated, next := f.rotationOf(ctx, current)
	if !rotated {
		if found, err := f.resumeInCopy(ctx); err != nil || found {
			return step{}, err
		}
	}
	if next == "" {
		if rotated && live.Size() == 0 {
			return f.idleStep(now), nil // the writer may not have moved over yet
		}
		if !f.settled() || time.Since(r.grew) < settleTime {
			return step{}, nil
		}
		next = f.config.Path
		if !rotated {
			next = f.successorOf(ctx, r.at)
		}
	}
	return f.leave(ctx, next)
}

// leave takes the last of the current file and begins the next.
func (f *follower) leave(ctx context.Context, next string) (step, error) {
	r := f.reader
	if records, err := r.read(ctx); err != nil || len(records) > 0 {
		if errors.Is(err, errRewritten) {
			err = nil // the next step meets it again
		}
		return step{records: records}, err
	}
	if err := r.lines.damage; err != nil {
		f.findings.Incident("damage", fmt.Sprintf("%s is damaged, and its lines after the first %d are lost: %v",
			r.lines.file.Name(), r.at.Lines, err))
	}
	last := r.flush(nil, time.Now())
	s, err := f.begin(ctx, next, r.at, nil)
	s.records = last
	if s.began != nil {
		f.config.Logger.Info("the file was rotated or replaced; reading the next from its first line", "next", next)
	}
	return s, err
}

// idleStep is the step when a read that began at now found nothing.
func (f *follower) idleStep(now time.Time) step {
	r := f.reader
	f.doubt = time.Time{}
	if r.ending == halfJSON && (f.warnedAt == nil || *f.warnedAt != r.at.mark) &&
		(r.lines.offset == f.firstSize || r.unchangedFor(textPatience)) {
		f.warnedAt = new(r.at.mark)
		f.config.Logger.Warn("the last line is unfinished JSON; holding it until its rest or a newline arrives",
			"line", r.lines.number+1)
	}
	if r.ending == otherText {
		return step{}
	}
	f.goal = goal{}
	return step{reached: now}
}

// settled reports whether the change at the path was first noticed long enough ago.
func (f *follower) settled() bool {
	if f.doubt.IsZero() {
		f.doubt = time.Now()
	}
	return time.Since(f.doubt) >= settleTime
}

// begin starts the generation after a position, at the first line of the file at path.
func (f *follower) begin(ctx context.Context, path string, after position, last []record) (step, error) {
	r, err := openReader(path, f.config)
	if err != nil {
		return step{}, unlessTransient(err)
	}
	r.at = position{File: r.lines.id}
	// A link may come back to a file that was read before, which then goes on from where it was left.
	if left, known := f.earlier.positionIn(r.lines.id); known && isLink(f.config.Path) {
		if resumed, _ := openAt(ctx, path, f.config, left); resumed != nil {
			r.close()
			r = resumed
		}
	}
	r.at.Generation = after.Generation + 1
	r.at.Modified = r.opened.ModTime().UnixNano()
	start := r.at
	f.use(r)
	if after.Generation > 0 {
		f.earlier.add(after)
	}
	f.earlier.forgetFile(start.File)
	return step{records: last, began: &start}, nil
}

// unread estimates the lines after the last record, from the length of those before. It is negative if unknown.
func (f *follower) unread() int64 {
	if f.reader == nil {
		return -1
	}
	lines := &f.reader.lines
	info, err := lines.file.Stat()
	switch consumed := lines.consumed(); {
	case err == nil && info.Size() == lines.offset && lines.searched == len(lines.buffer)-lines.start:
		return 0
	case err != nil || lines.unpacked != nil || consumed <= 0 || lines.ordinal == 0:
		return -1
	default:
		return max(0, int64(float64(info.Size()-consumed)/float64(consumed)*float64(lines.ordinal)+0.5))
	}
}

// unlessTransient drops the errors that a file gives while it is being replaced.
func unlessTransient(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errRewritten) {
		return nil
	}
	return err
}
