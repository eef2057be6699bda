package persist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/subscriber"
)

// ErrClosed is returned for a change that was not stored because its [Writer] was closed.
var ErrClosed = errors.New("the store's writer is closed")

// A Commit describes one transaction.
type Commit struct {
	// Batch holds the events, dead letters and parked messages that were new, with their cursors. The receiver may keep
	// it.
	Batch Batch
	// Duplicates counts the rows that were already stored. They include those of an earlier attempt that succeeded
	// but whose answer was lost.
	Duplicates int
	// Took is the duration of the call that succeeded.
	Took time.Duration
}

// WriterOptions configures a [Writer]. Every field may be left zero.
//
// The callbacks run one at a time on the writer's goroutine, and nothing is written meanwhile. They must not call
// Submit, Write or Close. A panic in one is logged.
type WriterOptions struct {
	// Confirm is called once per commit with the non-zero Seqs of its changes, in order of submission.
	Confirm func(...subscriber.Seq)
	// Fail is called with the non-zero Seqs of changes that will not be stored.
	Fail func(...subscriber.Seq)
	// OnCommit is called after each transaction, before Confirm.
	OnCommit func(Commit)
	// Logger defaults to [slog.Default].
	Logger *slog.Logger

	// QueueRows and QueueBytes bound what has been submitted and is not yet durable. The defaults are 30,000 rows
	// and 64 MiB. A change that is larger waits until it has the queue to itself.
	QueueRows, QueueBytes int
	// Budget, if set, lowers QueueBytes to what it allows at the time.
	Budget *budget.Budget
	// BatchRows and BatchBytes bound a transaction of more than one change. The defaults are 10,000 rows and 16 MiB.
	BatchRows, BatchBytes int
	// AppendTimeout is the deadline of each call to the store. The default is 30 seconds.
	AppendTimeout time.Duration
}

const (
	// hangingAfter is how long a call to the store may run before Err reports it.
	hangingAfter = 5 * time.Second
	// abortGrace is how long Close waits for a cancelled store, or a callback, to return.
	abortGrace = time.Second
)

// A Writer commits the changes of any number of goroutines in groups, in order of submission. Each transaction
// takes whatever arrived during the last, with no wait for more unless [Writer.Gather] asks for one. It retries a
// failing store until it is closed, with fewer changes at a time in case their number was the cause.
type Writer struct {
	store   Appender
	options WriterOptions
	queue   *queue

	// Only the writer's goroutine uses these two.
	maxChanges int // the most changes in one transaction; commit adjusts it
	backoff    *retry.Backoff

	abort     context.CancelFunc
	done      chan struct{}
	abandoned int // the changes that failed because of abort; read only once done is closed

	failure   atomic.Pointer[error]     // the error of the last call to the store, or nil if that was answered
	callBegan atomic.Pointer[time.Time] // when the current call to the store began, or nil between calls
}

// NewWriter starts a writer, which owns one goroutine until it is closed.
func NewWriter(store Appender, options WriterOptions) *Writer {
	options.Logger = cmp.Or(options.Logger, slog.Default())
	options.AppendTimeout = positiveOr(options.AppendTimeout, 30*time.Second)
	ctx, abort := context.WithCancel(context.Background())
	w := &Writer{
		store:   store,
		options: options,
		queue: newQueue(options.Budget.Share(),
			load{positiveOr(options.QueueRows, 30_000), positiveOr(options.QueueBytes, 64<<20)},
			load{positiveOr(options.BatchRows, 10_000), positiveOr(options.BatchBytes, 16<<20)}),
		maxChanges: math.MaxInt,
		backoff:    retry.New(50*time.Millisecond, 5*time.Second),
		abort:      abort,
		done:       make(chan struct{}),
	}
	go w.run(ctx)
	return w
}

func positiveOr[T int | time.Duration](value, fallback T) T {
	if value > 0 {
		return value
	}
	return fallback
}

// Submit queues a change, waiting in line while the queue is full; ctx bounds only that wait. The caller may reuse
// the change's slices afterwards, but not the bytes and headers that its rows point to.
//
// If Submit returns nil the change's Seq will be confirmed or failed, once. If not, it will be neither.
func (w *Writer) Submit(ctx context.Context, change Change) error {
	return w.queue.put(ctx, change, nil)
}

// Write submits a change and waits until it is durable, or dead letters are in place of rows that the store refused.
// A change that was queued before ctx ended may still be stored.
func (w *Writer) Write(ctx context.Context, change Change) error {
	result := make(chan error, 1)
	if err := w.queue.put(ctx, change, result); err != nil {
		return err
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Gather has the writer wait for up to period after its next commit, so that more changes share the one after that. It
// suits a reader that has a backlog, for which throughput matters more than latency. The wait ends early for a
// call of Write or Close, a full queue, or a thousand rows. Gather does not block.
func (w *Writer) Gather(period time.Duration) { w.queue.askToGather(period) }

// Err says why the store is failing now, or has left a call unanswered for five seconds. Otherwise it is nil.
func (w *Writer) Err() error {
	if failure := w.failure.Load(); failure != nil {
		return *failure
	}
	if began := w.callBegan.Load(); began != nil {
		if waited := time.Since(*began); waited >= hangingAfter {
			return fmt.Errorf("the store has not answered for %s", waited.Round(time.Second))
		}
	}
	return nil
}

// Close stops taking changes and stores those that are queued. If ctx ends first it fails the rest and returns an
// error. It may be called more than once, and does not close the store.
func (w *Writer) Close(ctx context.Context) error {
	w.queue.close()
	var cause error
	select {
	case <-w.done:
	case <-ctx.Done():
		cause = cmp.Or(w.Err(), ctx.Err())
	}
	w.abort()
	select {
	case <-w.done:
	case <-time.After(abortGrace):
		return fmt.Errorf("the store's writer did not stop: %w", cause)
	}
	if w.abandoned > 0 {
		return fmt.Errorf("changes left unstored (%d): %w", w.abandoned, cmp.Or(cause, ErrClosed))
	}
	return nil
}
