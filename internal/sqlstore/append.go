package sqlstore

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/triggerd/triggerd/persist"
)

// MaxRowBytes is the largest row that a store takes. It stays well within what both databases can hold, dump and
// restore.
const MaxRowBytes = 256 << 20

// Check refuses a batch that one of the databases would, so that both stores refuse the same rows.
func Check(batch persist.Batch) error {
	for i := range batch.Events {
		e, row := &batch.Events[i], persist.Batch{Events: batch.Events[i : i+1]}
		if err := checkRow(row.Size(), e.Stream, e.Trigger, e.To); err != nil {
			return rowError{err, e.ID}
		}
		if err := checkRow(0, e.For...); err != nil {
			return rowError{err, e.ID}
		}
	}
	for i := range batch.DeadLetters {
		d, row := &batch.DeadLetters[i], persist.Batch{DeadLetters: batch.DeadLetters[i : i+1]}
		if err := checkRow(row.Size(), d.Stream, d.Trigger, d.Sink); err != nil {
			return rowError{err, d.ID}
		}
	}
	for i := range batch.Parked {
		p, row := &batch.Parked[i], persist.Batch{Parked: batch.Parked[i : i+1]}
		if err := checkRow(row.Size(), p.Stream, p.Trigger); err != nil {
			return rowError{err, p.ID}
		}
	}
	return nil
}

// A rowError tells the writer which row is refused, so that it can keep the rest of a change in one transaction.
type rowError struct {
	error
	id persist.ID
}

func (e rowError) Unwrap() error { return e.error }

func (e rowError) RefusedRow() persist.ID { return e.id }

func checkRow(size int, names ...string) error {
	for _, name := range names {
		if !isText(name) {
			return fmt.Errorf("%w: the name %.200q is not valid UTF-8 without NUL", persist.ErrRefused, name)
		}
		size += len(name)
	}
	if size > MaxRowBytes {
		return fmt.Errorf("%w: its %d bytes are over the limit of %d MiB", persist.ErrRefused, size, MaxRowBytes>>20)
	}
	return nil
}

func isText(s string) bool { return utf8.ValidString(s) && strings.IndexByte(s, 0) < 0 }

// Number gives the rows of a batch the cursors that follow the last ones of events, dead letters and parked messages.
func Number(batch persist.Batch, last [3]persist.Cursor) {
	for i := range batch.Events {
		batch.Events[i].Cursor = last[0] + persist.Cursor(i+1)
	}
	for i := range batch.DeadLetters {
		batch.DeadLetters[i].Cursor = last[1] + persist.Cursor(i+1)
	}
	for i := range batch.Parked {
		batch.Parked[i].Cursor = last[2] + persist.Cursor(i+1)
	}
}

// BeforeInserts adds a batch's deletions to a script. Like [Database.AfterInserts], they need the append lock.
func BeforeInserts(script *Script, batch persist.Batch) {
	deleteDeadLetters(script, batch.Resolved, nil)
	unpark(script, batch.Unparked)
}

// AfterInserts adds the rest of a batch to a script, once the cursors of its skipped rows have been zeroed.
func (d *Database) AfterInserts(script *Script, batch persist.Batch) {
	countParked(script, batch.Parked)
	insertParents(script, batch)
	appendStates(script, batch.States)
	if slices.ContainsFunc(batch.DeadLetters, func(letter persist.DeadLetter) bool { return letter.Retry }) {
		script.Add(countRetryRequest)
	}
	if d.History != nil {
		d.History.recorder.saveClosed(script, d.History.count())
	}
}

// Appended takes note of a batch that has been committed. last is as for [Number], and rollbacks is the store's count
// from before the transaction.
func (d *Database) Appended(batch persist.Batch, last [3]persist.Cursor, rollbacks int64) {
	if d.History == nil {
		return
	}
	d.History.appended(batch, last)
	d.History.recorder.record(batch.Events, int64(last[0]), rollbacks)
	d.History.ownEvents.record(batch.Events, int64(last[0]), rollbacks)
	if len(batch.Unparked) > 0 {
		d.watcher.unparkings.Add(1)
	}
}

// ClearSkipped zeroes the cursor of each numbered row that is not among stored, which is sorted.
func ClearSkipped[R any](t Table[R], rows []R, stored []persist.Cursor) {
	for i := range rows {
		if cursor := t.Cursor(&rows[i]); len(stored) > 0 && stored[0] == *cursor {
			stored = stored[1:]
		} else {
			*cursor = 0
		}
	}
}
