package sqlstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
)

const (
	defaultHookTimeout = 5 * time.Second
	// eventsPerCall keeps the work of one call of a hook within its timeout, since a writer cannot divide a large change.
	eventsPerCall = 1000
	// hookGrace is how long a hook may take to return once its context has ended.
	hookGrace = time.Second
	// maxAbandoned bounds the goroutines that a hook which never returns can hold.
	maxAbandoned = 8
)

// ErrHookEndedTx reports a hook that has committed or rolled back the append's transaction, or has tried to.
var ErrHookEndedTx = errors.New("a hook must not commit or roll back the append's transaction")

// A HookTx is an append's transaction, with a savepoint before the hook's work.
type HookTx interface {
	// Call calls the host's hook.
	Call(ctx context.Context, events []persist.Event) error
	// Keep checks what the last call did, and moves the savepoint past it.
	Keep(ctx context.Context) error
	// Undo rolls back to the savepoint.
	Undo(ctx context.Context) error
}

// A HookError is a hook's failure that blames no event. A store must not mistake the SQL error within for its own.
type HookError struct {
	Err error
	// Returned is nil unless the hook is still running, and so may still use its connection. It is closed at the end.
	Returned <-chan struct{}
}

func (e *HookError) Error() string { return "the OnAppend hook failed: " + e.Err.Error() }

func (e *HookError) Unwrap() error { return e.Err }

// A HookRunner runs a host's hook within appends. It is safe for concurrent use.
type HookRunner struct {
	// Timeout is the deadline of each call.
	Timeout time.Duration

	markRefused func(error) error
	abandoned   atomic.Int64 // the calls that are past their deadline and have not returned
}

// NewHookRunner takes the database's rule for telling a refused row from an outage. A timeout of zero is the default.
func NewHookRunner(timeout time.Duration, markRefused func(error) error) *HookRunner {
	return &HookRunner{Timeout: cmp.Or(max(timeout, 0), defaultHookTimeout), markRefused: markRefused}
}

// NewEvents returns those of a batch's events that its inserts did not skip.
func NewEvents(batch persist.Batch) []persist.Event {
	return slices.DeleteFunc(slices.Clone(batch.Events), func(e persist.Event) bool { return e.Cursor == 0 })
}

// Run gives events to the hook. If it returns nil, tx holds the hook's work for each of them, once. Otherwise tx must
// be rolled back, and the error is either a [HookError] or names events as [persist.RefuseEvent] does.
//
// The error of a bulk insert does not say which row is at fault. So a call that is refused is undone, and each half of
// its events is tried. Calls that succeed are kept meanwhile, which also finds an event that conflicts with another.
func (r *HookRunner) Run(ctx context.Context, tx HookTx, events []persist.Event) error {
	var refusals []error
	// The search holds up the writer, and a hook may refuse thousands of events. Any that it has not found in time
	// are found at the writer's next try.
	searchUntil := time.Now().Add(min(r.Timeout, defaultHookTimeout))
	pending := slices.Collect(slices.Chunk(events, eventsPerCall))
	for len(pending) > 0 && (len(refusals) == 0 || time.Now().Before(searchUntil)) {
		some := pending[0]
		pending = pending[1:]
		refusal, err := r.try(ctx, tx, some)
		switch {
		case err != nil:
			return err
		case refusal == nil:
		case len(some) == 1:
			refusals = append(refusals, persist.RefuseEvent(some[0].ID, refusal))
		default:
			pending = slices.Insert(pending, 0, some[:len(some)/2], some[len(some)/2:])
		}
	}
	return errors.Join(refusals...)
}

// try makes one call, and keeps its work or, if it blames an event, undoes that and returns the refusal.
func (r *HookRunner) try(ctx context.Context, tx HookTx, events []persist.Event) (refusal, _ error) {
	err := r.call(ctx, tx, events)
	if _, late := errors.AsType[*HookError](err); late {
		return nil, err
	}
	if err == nil {
		err = tx.Keep(ctx)
	}
	if err == nil {
		return nil, nil
	}
	_, panicked := errors.AsType[*contain.PanicError](err)
	if !panicked && !errors.Is(r.markRefused(err), persist.ErrRefused) {
		return nil, &HookError{Err: err}
	}
	if undoErr := tx.Undo(ctx); undoErr != nil {
		// Only the text of err is kept, or the writer would take this for a refusal.
		return nil, &HookError{Err: fmt.Errorf("%s, and that could not be undone: %w", err.Error(), undoErr)}
	}
	return err, nil
}

// call returns the hook's own error, or a [HookError] if the hook is late. The hook has a goroutine of its own, so that
// one which ignores its context cannot keep the transaction open.
func (r *HookRunner) call(ctx context.Context, tx HookTx, events []persist.Event) error {
	if r.abandoned.Load() >= maxAbandoned {
		return &HookError{Err: fmt.Errorf("%d calls have ignored their context, and are still running", maxAbandoned)}
	}
	ctx, cancel := context.WithTimeoutCause(ctx, r.Timeout, fmt.Errorf("it did not finish within %s", r.Timeout))
	defer cancel()
	result := errors.New("it ended its goroutine")
	returned := make(chan struct{})
	events = slices.Clone(events) // The hook may sort or filter them.
	go func() {
		defer close(returned)
		result = contain.Call(func() error { return tx.Call(ctx, events) })
	}()
	if chans.Receive(ctx, returned) == nil && ctx.Err() == nil {
		return result
	}

	select {
	case <-returned:
		return &HookError{Err: context.Cause(ctx)}
	case <-time.After(hookGrace):
	}
	r.abandoned.Add(1)
	go func() {
		<-returned
		r.abandoned.Add(-1)
	}()
	return &HookError{Err: fmt.Errorf("%w, and it ignores its context", context.Cause(ctx)), Returned: returned}
}
