package totals

import (
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// There may be very many triggers, and very many events to count. So after a sync that had those, the next waits for
// these multiples of the time that it took, up to maxTriggerWait.
const (
	waitPerCounting = 20
	waitPerSaving   = 50
	maxTriggerWait  = 30 * time.Second
)

// A Syncer keeps a [Table] and the store in step. It belongs to one goroutine.
type Syncer struct {
	table *Table
	db    *sqlstore.Database

	read          state           // the store's at the last read
	untilRollback context.Context // nil before the first read
	triggersDueAt time.Time
	undefined     map[Subject]bool // at the last sweep
	receipt       receipt          // of the last save
	inDoubt       bool             // that save failed, and may have committed all the same
}

// NewSyncer returns a syncer that has read nothing yet.
func NewSyncer(table *Table, db *sqlstore.Database) *Syncer {
	return &Syncer{table: table, db: db, receipt: newReceipt()}
}

// Sync saves this node's changes, counts new events, and reads what other nodes have saved. After an error the changes
// are kept for the next call.
func (s *Syncer) Sync(ctx context.Context) error {
	if err := s.resolveDoubt(ctx); err != nil {
		return err
	}
	if err := s.Read(ctx); err != nil {
		return err
	}
	if time.Now().Before(s.triggersDueAt) {
		return s.saveAndRead(ctx, false, eventCounts{})
	}
	began := time.Now()
	events, err := countEvents(ctx, s.db, s.read.counted)
	if err != nil {
		return err
	}
	counting := time.Since(began)
	err = s.saveAndRead(ctx, true, events)
	saving := time.Since(began) - counting
	s.triggersDueAt = began.Add(min(waitPerCounting*counting+waitPerSaving*saving, maxTriggerWait))
	return err
}

// Flush saves all of this node's changes. It leaves new events for whichever node syncs next.
func (s *Syncer) Flush(ctx context.Context) error {
	if err := s.resolveDoubt(ctx); err != nil {
		return err
	}
	if !s.table.IsRead() {
		if err := s.Read(ctx); err != nil {
			return err
		}
	}
	_, err := s.save(ctx, true, eventCounts{})
	return err
}

func (s *Syncer) saveAndRead(ctx context.Context, withTriggers bool, events eventCounts) error {
	if saved, err := s.save(ctx, withTriggers, events); !saved {
		return err
	}
	return s.Read(ctx)
}

func (s *Syncer) save(ctx context.Context, withTriggers bool, events eventCounts) (saved bool, err error) {
	own := s.table.beginSaving(withTriggers)
	if len(own) == 0 && events.through == 0 {
		s.table.endSaving(false)
		return false, nil
	}
	s.receipt.number++
	var version int64
	err = s.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		version, err = nextVersion(ctx, tx)
		if err != nil {
			return err
		}
		if err := events.save(ctx, tx, version); err != nil {
			return err
		}
		if err := write(ctx, tx, own, version); err != nil {
			return err
		}
		return s.receipt.write(ctx, tx)
	})
	if err != nil {
		s.inDoubt = true
		return false, sqlstore.Describe("save the totals", err)
	}
	s.table.endSaving(true)
	if version == s.read.version+1 { // Nobody else has written since the last read, so there is nothing to read back.
		s.table.addStored(events.changes)
		s.read.version, s.read.counted = version, max(s.read.counted, events.through)
	}
	return true, nil
}

// resolveDoubt finds out whether a save that failed had committed, as when only its answer was lost. To repeat such a
// save would count its changes twice.
func (s *Syncer) resolveDoubt(ctx context.Context) error {
	if !s.inDoubt {
		return nil
	}
	var saved bool
	err := s.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		if _, err := nextVersion(ctx, tx); err != nil { // Its lock waits for a commit that is still under way.
			return err
		}
		saved, err = s.receipt.isStored(ctx, tx)
		return err
	})
	if err != nil {
		return sqlstore.Describe("save the totals", err)
	}
	s.inDoubt = false
	s.table.endSaving(saved)
	return nil
}

// Read reads the rows that have changed, or all of them if any may have been deleted.
func (s *Syncer) Read(ctx context.Context) error {
	untilRollback := s.db.History.Current()
	now, err := readState(ctx, s.db.Reads)
	if err != nil {
		return sqlstore.Describe("read the totals", err)
	}
	all := s.untilRollback == nil || s.untilRollback.Err() != nil ||
		now.deletedAt != s.read.deletedAt || now.version < s.read.version
	if !all && now == s.read {
		return nil
	}
	after := s.read.version
	if all {
		after = 0
	}
	rows, err := readRows(ctx, s.db.Reads, after)
	if err != nil {
		return sqlstore.Describe("read the totals", err)
	}
	s.table.update(rows, all)
	s.read, s.untilRollback = now, untilRollback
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
	for some := range slices.Chunk(gone, rowsPerStatement) {
		if err := s.db.Transact(ctx, func(tx *sql.Tx) error { return Forget(ctx, tx, some...) }); err != nil {
			return sqlstore.Describe("delete totals", err)
		}
	}
	return nil
}
