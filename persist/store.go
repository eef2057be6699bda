// Package persist is the contract of triggerd's store, and the writer that commits to it in groups.
//
// A [Store] keeps fired events, dead letters, parked messages and triggers' state. Packages persist/sqlite and
// persist/postgres implement it, and persist/persisttest checks any other implementation.
//
// A [Writer] stands between subscribers and a store. A subscriber submits a [Change] with the subscriber.Seq that it
// has bound to a message. The writer stores many changes in one [Batch], and then confirms their Seqs, which lets the
// broker be acknowledged. Its one lock protects its queue, and is never held during a call to the store or to a
// callback.
package persist

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A Store keeps events, dead letters and read positions durably. All methods are safe for concurrent use and return
// when their context ends. A store that has lost its connection reconnects on a later call.
//
// Store will never gain a method. A further ability is a separate interface that a store may also implement.
type Store interface {
	Appender
	Reader
	Cursors
	Pruner
	StateReader
	Feeds
	Parking
	Settings
	DeadLetterDesk
	Transactor
	producer.Checkpoints

	// Ping reports whether the store can be reached.
	Ping(ctx context.Context) error
	// Close releases the store.
	Close() error
}

// An Appender adds to a store.
type Appender interface {
	// Append stores a batch in one transaction and returns once it is durable. A row whose ID is already stored, or
	// repeats an earlier row of the batch, is skipped. On success each row's Cursor is set if the row is new and is
	// zero if it was skipped.
	//
	// Each kind of row has IDs of its own: a dead letter is no copy of an event that has the same ID.
	//
	// An error that wraps [ErrRefused] blames the content of some row, which a [Writer] replaces with a dead letter. Any
	// other is taken for an outage, and is retried for ever. The packages postgres and sqlite each have a MarkRefused
	// that tells the two apart. If the error is from [RefuseEvent], or has the method RefusedRow() ID, a Writer can
	// replace that row without splitting its change.
	Append(ctx context.Context, batch Batch) error
}

// ErrRefused marks a batch that the store will never accept, however often it is tried. The name of a stream, trigger
// or sink is refused unless it is valid UTF-8 without NUL.
var ErrRefused = errors.New("the store refused a row")

// ErrIncompatible marks a failure to open a store that no retry can cure: it was written by a newer release, it is
// not a triggerd store, or its address is malformed.
var ErrIncompatible = errors.New("unusable store")

// A Reader lists what is stored, oldest first. A row never becomes visible before one with a lower cursor, so a
// reader that resumes after the last cursor it saw misses nothing. A page may be cut short to bound its size in
// bytes; only an empty page means that there is no more.
type Reader interface {
	Events(ctx context.Context, q Query) ([]Event, error)
	DeadLetters(ctx context.Context, q Query) ([]DeadLetter, error)
}

// A Cursor is a position among a store's events, dead letters or parked messages. Cursors rise, with gaps, are never
// reused, and survive dump and restore. Zero is before the first row.
type Cursor int64

// A Query selects one page of rows.
type Query struct {
	// After excludes rows up to and including this cursor.
	After Cursor
	// Before, if not zero, excludes rows from this cursor on. The page is then the last of those that are left, and not
	// the first.
	Before Cursor
	// Limit is the most rows to return. The default is 1000.
	Limit int
	// MaxBytes, if positive, lowers the store's own bound on the content of a page. A page with one row may be larger.
	MaxBytes int
	// Stream and Trigger, if set, select the rows with that name.
	Stream, Trigger string
	// Sink, if set, selects the dead letters of that sink, and Retry those that wait for another try. Events ignores both.
	Sink  string
	Retry bool
}

// Cursors records how far each named reader of the events has come. Retention keeps every event past any of them.
type Cursors interface {
	// LoadCursor returns the reader's position, or zero if it has none.
	LoadCursor(ctx context.Context, reader string) (Cursor, error)
	// SaveCursor records that the reader is done with all events up to and including at. It never moves a cursor back.
	SaveCursor(ctx context.Context, reader string, at Cursor) error
	// DeleteCursor forgets a reader, so that it no longer holds back retention.
	DeleteCursor(ctx context.Context, reader string) error
	// ListCursors returns every reader's position.
	ListCursors(ctx context.Context) (map[string]Cursor, error)
}

// A Pruner deletes old events.
type Pruner interface {
	// Prune deletes at most limit of the oldest events whose time is earlier than before and that every saved cursor
	// has passed, and returns how many it deleted. Dead letters are kept. An event that was stored after many younger
	// ones may be left until those have expired too.
	Prune(ctx context.Context, before time.Time, limit int) (int, error)
}
