package persist

import (
	"context"
	"database/sql"
	"errors"
)

// Feeds gives each sink its part of the events.
type Feeds interface {
	// LastCursor returns a cursor past which no event has been committed, and up to which all have.
	LastCursor(ctx context.Context) (Cursor, error)
	// Feed returns one page, as [Reader] does.
	Feed(ctx context.Context, q FeedQuery) ([]Event, error)
	// CountFeed counts what Feed would return over all pages.
	CountFeed(ctx context.Context, q FeedQuery) (int64, error)
}

// A FeedQuery selects a sink's events: those whose [Event.To] or [Event.For] names it, and those of its triggers whose
// To is empty.
type FeedQuery struct {
	Sink     string
	Triggers []string
	// After is excluded and Through included.
	After, Through Cursor
	// Limit and MaxBytes are as in [Query].
	Limit, MaxBytes int
}

// DeadLetterDesk lets an operator retry, drop and count dead letters. A retry is a request: the process that runs the
// letter's trigger or sink finds it with [Query.Retry], handles it, and deletes it with [Batch.Resolved].
type DeadLetterDesk interface {
	// RequestRetry sets [DeadLetter.Retry] on each of these dead letters that exists and is not partial, and counts them.
	RequestRetry(ctx context.Context, ids []ID) (int, error)
	// DropDeadLetters deletes each of these dead letters that exists, and counts them.
	DropDeadLetters(ctx context.Context, ids []ID) (int, error)
	// CountDeadLetters counts all the stored dead letters.
	CountDeadLetters(ctx context.Context) (int64, error)
}

// A Transactor lets a reader's own writes share a transaction with the record that it has handled some events.
type Transactor interface {
	// Handle runs work in one durable transaction, which also makes the claim. fresh says, for each of the claim's events,
	// that it had not been handled before. If work returns an error, or any of its statements failed, nothing is kept.
	//
	// An error that wraps [ErrWorkFailed] blames work. Any other is the store's, and is worth retrying.
	Handle(ctx context.Context, claim Claim, work func(tx Tx, fresh []bool) error) error
}

// ErrWorkFailed marks an error from [Transactor.Handle] that the store is not to blame for.
var ErrWorkFailed = errors.New("the transaction was rolled back")

// A Claim says that a reader has handled some events.
type Claim struct {
	Reader string
	Events []ClaimedEvent
	// Checkpoint is saved as the reader's cursor, unless that is already further.
	Checkpoint Cursor
}

// A ClaimedEvent is one of a claim's events.
type ClaimedEvent struct {
	// ID lets the retry of an event that the reader's cursor has yet to pass count for that event too.
	ID ID
	// Cursor is zero for an event that is being retried, which is fresh for as long as its dead letter is stored.
	Cursor Cursor
	// DeadLetter is the ID that the reader's dead letter for the event has, or would have. A fresh claim deletes it.
	DeadLetter ID
}

// A Tx is a transaction on the store's own database, which its user cannot end: a statement such as COMMIT or ROLLBACK
// fails. So does every statement after one that has failed. Placeholders are $1, $2 and so on. It is valid until the
// function that was given it returns, and is not safe for concurrent use.
type Tx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	// QueryContext calls scan for each row.
	QueryContext(ctx context.Context, scan func(Row) error, query string, args ...any) error
	// QueryRowContext returns the first row. Scanning it gives [sql.ErrNoRows] if there is none, which is no failure.
	QueryRowContext(ctx context.Context, query string, args ...any) Row
}

// A Row is one row of a query's result.
type Row interface {
	Scan(into ...any) error
}
