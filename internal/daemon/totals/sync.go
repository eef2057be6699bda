package totals

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

const (
	// There may be very many triggers, and very many events to count. So after a sync that had those, the next waits for
	// these multiples of the time that it took, up to maxTriggerWait.
	waitPerCounting = 20
	waitPerSaving   = 50
	maxTriggerWait  = 30 * time.Second

	// The log is replaced by one whole row once it has grown by growthFactor times the last such row, and by leastGrowth
	// bytes. That keeps the cost of replacing it in proportion to the changes. A row counts for rowOverhead besides.
	growthFactor = 4
	leastGrowth  = 256 << 10
	rowOverhead  = 100
)

// A Syncer keeps a [Table] and the store in step. It belongs to one goroutine.
type Syncer struct {
	table *Table
	db    *sqlstore.Database

	// These describe the log as far as it has been read.
	version, counted      int64
	wholeSize, grownSince int
	untilRollback         context.Context // nil before the first read

	triggersDueAt time.Time
	undefined     map[Subject]bool // at the last sweep
	receipt       receipt          // of the last save
	// unfinished is the lines of a save that has failed, and may have committed all the same, or may yet. The table goes
	// on saving those same changes until the log shows their receipt.
	unfinished []byte
}

// NewSyncer returns a syncer that has read nothing yet.
func NewSyncer(table *Table, db *sqlstore.Database) *Syncer {
	return &Syncer{table: table, db: db, receipt: newReceipt()}
}

// Sync saves this node's changes, counts new events, and reads what other nodes have saved. After an error the changes
// are kept for the next call.
func (s *Syncer) Sync(ctx context.Context) error {
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	if time.Now().Before(s.triggersDueAt) {
		return s.save(ctx, false, eventCounts{})
	}
	began := time.Now()
	events, err := countEvents(ctx, s.db, s.counted, readPerSync)
	if err != nil {
		return err
	}
	counting := time.Since(began)
	if err = s.save(ctx, true, events); err == nil {
		err = s.compact(ctx)
	}
	saving := time.Since(began) - counting
	s.triggersDueAt = began.Add(min(waitPerCounting*counting+waitPerSaving*saving, maxTriggerWait))
	return err
}

// Flush saves all of this node's changes. It leaves any long count of events to whichever node syncs next.
func (s *Syncer) Flush(ctx context.Context) error {
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	events, err := countEvents(ctx, s.db, s.counted, readPerFlush)
	if err != nil {
		return err
	}
	return s.save(ctx, true, events)
}

// catchUp reads the log, and finishes any save that has failed.
func (s *Syncer) catchUp(ctx context.Context) error {
	if err := s.Read(ctx); err != nil {
		return err
	}
	return s.finishSave(ctx, eventCounts{})
}

func (s *Syncer) save(ctx context.Context, withTriggers bool, events eventCounts) error {
	lines := s.table.beginSaving(withTriggers).appendLines(nil)
	if len(lines) == 0 && events.through == 0 {
		return nil
	}
	s.receipt.number++
	s.unfinished = s.receipt.appendLine(lines)
	return s.finishSave(ctx, events)
}

// finishSave appends the unfinished lines to the log. A try can fail only because another node's has succeeded.
func (s *Syncer) finishSave(ctx context.Context, events eventCounts) error {
	for s.unfinished != nil {
		row := logRow{version: s.version + 1, changes: s.unfinished}
		if events.through != 0 && events.after == s.counted { // Otherwise another node has counted some of them.
			row.counted, row.changes = events.through, slices.Concat(s.unfinished, events.lines)
		}
		err := appendRow(ctx, s.db, row)
		if err == nil && s.untilRollback.Err() == nil {
			return s.apply(row)
		}
		if err != nil && !errors.Is(err, errOvertaken) {
			return sqlstore.Describe("save the totals", err)
		}
		rolledBack := s.untilRollback.Err() != nil
		if err := s.Read(ctx); err != nil {
			return err
		}
		if s.version < row.version && !rolledBack {
			return errDamaged // The version has been taken, and yet has no row.
		}
	}
	return nil
}

// Read reads what has been saved since the last read.
func (s *Syncer) Read(ctx context.Context) error {
	if s.untilRollback == nil || s.untilRollback.Err() != nil {
		s.version, s.untilRollback = 0, s.db.History.Current()
	}
	return readLog(ctx, s.db, s.version, s.apply)
}

func (s *Syncer) apply(row logRow) error {
	saved, err := s.table.apply(row, s.receipt)
	if saved {
		s.unfinished = nil
	}
	if err != nil {
		s.version = 0 // A part of the row has been applied, so the next read must begin afresh.
		return err
	}
	s.version, s.counted = row.version, max(s.counted, row.counted)
	s.grownSince += len(row.changes) + rowOverhead
	if row.whole {
		s.counted, s.wholeSize, s.grownSince = row.counted, len(row.changes), 0
	}
	return nil
}

// compact replaces the log if it has grown enough. A node that is not behind never reads the row that another has
// put in its place, so it measures the log first.
func (s *Syncer) compact(ctx context.Context) error {
	if s.grownSince < max(growthFactor*s.wholeSize, leastGrowth) {
		return nil
	}
	err := s.db.Reads.QueryRowContext(ctx, `SELECT coalesce(sum(whole * octet_length(changes)), 0),
		coalesce(sum((1 - whole) * (octet_length(changes) + $1)), 0) FROM triggerd_totals_log`, rowOverhead).
		Scan(&s.wholeSize, &s.grownSince)
	if err != nil || s.grownSince < max(growthFactor*s.wholeSize, leastGrowth) {
		return sqlstore.Describe("read the totals", err)
	}
	row := logRow{version: s.version, counted: s.counted, whole: true, changes: s.table.wholeLines(s.wholeSize)}
	outdated := func() bool { return s.untilRollback.Err() != nil }
	if err := replaceLog(sqlstore.UnlessOutdated(ctx, outdated), s.db, row); err != nil {
		return sqlstore.Describe("save the totals", err)
	}
	s.wholeSize, s.grownSince = len(row.changes), 0
	return nil
}

// Sweep deletes the totals of the subjects that were undefined at the last sweep, and still are.
func (s *Syncer) Sweep(ctx context.Context, defined func(Subject) bool) error {
	var gone []Subject
	undefined := map[Subject]bool{}
	for _, subject := range slices.DeleteFunc(s.table.storedSubjects(), defined) {
		undefined[subject] = true
		if s.undefined[subject] {
			gone = append(gone, subject)
		}
	}
	s.undefined = undefined
	if len(gone) == 0 {
		return nil
	}
	return sqlstore.Describe("delete totals", s.db.Write(ctx, func(script *sqlstore.Script) error {
		Forget(script, gone...)
		return nil
	}))
}
