package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/route"
)

// errSetback reports that what an instance did lately will not be stored, or that it has been replaced. The message is
// to be put again, to whichever instance is current.
var errSetback = errors.New("the trigger's latest work was dropped")

// An instance is one definition of a trigger at work. It makes the calls, one at a time, and counts their crashes.
type instance struct {
	worker  *worker
	trigger Trigger // nil unless it has a stream
	loop    Loop
	route   route.Route
	keeper  *keeper // nil unless the trigger is Timed

	predecessor <-chan struct{} // closed once the last of its name is out of the way; nil if that was long ago

	retired   chan struct{} // closed once it has been replaced or removed
	abandoned atomic.Bool   // its successor has stopped waiting for its call
	calls     atomic.Int64  // counts beginnings and ends, so it is odd during a call
	interrupt atomic.Pointer[context.CancelCauseFunc]
	watch     watch
	paging    turn // held from the first call for a page of parked messages until their deletion is queued

	turn            turn // held for a call and the queuing of its result; guards the fields below
	parent, calling context.Context
	crashes         holds.Crashes
	suspect         string // the ID of the message that crashed it last
	attempts        int    // how often that one has
	call            Call
}

// spareRows holds empty slices for the events of a call, on their way to the writer.
var spareRows = sync.Pool{New: func() any { return new([]persist.Event) }}

// newInstance takes a trigger that is a [Trigger] if the worker has a stream, and otherwise [Timed].
func newInstance(w *worker, trigger Trigger, timed Timed) (_ *instance, err error) {
	defer contain.Recover(&err)
	i := &instance{worker: w, trigger: trigger, retired: make(chan struct{}), turn: newTurn(), paging: newTurn()}
	if routed, ok := trigger.(Routed); ok {
		i.route = routed.Route(w.stream.Format)
	}
	if trigger != nil {
		timed, _ = trigger.(Timed)
	}
	if timed != nil {
		i.keeper, err = newKeeper(i, timed)
	}
	return i, err
}

func (i *instance) retire() {
	close(i.retired)
	i.cancelCall(errSetback)
}

func (i *instance) isRetired() bool { return isClosed(i.retired) }

func (i *instance) cancelCall(cause error) {
	if cancel := i.interrupt.Load(); cancel != nil {
		(*cancel)(cause)
	}
}

// await waits for a token or for a channel to be closed, unless ctx ends or the instance is retired.
func (i *instance) await(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	default:
	}
	select {
	case <-c:
		return nil
	case <-i.retired:
		return errSetback
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A crashError is an error or a panic of a trigger's own.
type crashError struct{ cause error }

func (c crashError) Error() string { return c.cause.Error() }
func (c crashError) Unwrap() error { return c.cause }

func isCrash(err error) bool {
	_, crashed := errors.AsType[crashError](err)
	return crashed
}

// invoke runs the trigger's code under the eye of the watchdog. The caller has the turn.
func (i *instance) invoke(ctx context.Context, code func(context.Context) error) error {
	if i.parent != ctx || i.calling.Err() != nil { // one context serves until a call is interrupted
		i.cancelCall(nil)
		calling, cancel := context.WithCancelCause(ctx)
		i.parent, i.calling = ctx, calling
		if i.interrupt.Store(&cancel); i.isRetired() {
			cancel(errSetback)
			return errSetback
		}
	}
	i.calls.Add(1)
	err := contain.Call(func() error { return code(i.calling) })
	i.calls.Add(1)
	switch {
	case err == nil:
		i.crashes.NoteSuccess()
		return nil
	case ctx.Err() != nil:
		return ctx.Err() // the trigger was interrupted, and the cause of that is what matters
	case i.isRetired():
		return errSetback
	case i.calling.Err() != nil:
		err = fmt.Errorf("%w: %w", context.Cause(i.calling), err)
	}
	return crashError{err}
}

// put calls the trigger with a message. After the last crash that the message is allowed, it leaves the call rejected
// and returns nil.
func (i *instance) put(ctx context.Context, call *Call, d *delivery) error {
	err := i.invoke(ctx, func(ctx context.Context) error { return i.trigger.Handle(ctx, call) })
	if err == nil && i.isSuperseded(d) {
		return errSetback
	}
	if err == nil || !isCrash(err) {
		return err
	}
	w, reason := i.worker, err.Error()
	w.report(d, Crashed, 0, reason)
	if d.retried {
		if w.runner.storeErr() != nil {
			return err
		}
	} else {
		if i.suspect != d.message.ID {
			i.suspect, i.attempts = d.message.ID, 0
		}
		if counted := w.noteCrash(&i.crashes, err); counted {
			i.attempts++
		}
		if i.attempts < w.runner.config.Attempts {
			return err
		}
		reason = fmt.Sprintf("it crashed the trigger on each of %d attempts: %s", i.attempts, reason)
		i.suspect = ""
	}
	call.discard()
	call.Reject(reason)
	return nil
}

// isSuperseded reports that the instance's successor gets the message from the store. Were both results kept, they
// might have different IDs.
func (i *instance) isSuperseded(d *delivery) bool {
	if d.parked != nil {
		return i.abandoned.Load()
	}
	return (d.retried || d.isRelieved()) && i.isRetired()
}

// handle puts a message to the trigger, and queues the result bound to the message.
func (i *instance) handle(ctx context.Context, d *delivery) error {
	if i.keeper != nil {
		return i.keeper.handle(ctx, d)
	}
	if err := i.await(ctx, i.turn); err != nil {
		return err
	}
	defer i.turn.give()
	w, call, m := i.worker, i.newCall(d), d.message
	call.stateless = true
	defer call.release()
	if err := i.put(ctx, call, d); err != nil || call.empty() && d.resolves == nil {
		return err
	}

	from := d.origin(w)
	spare := spareRows.Get().(*[]persist.Event)
	rows, err := from.appendEvents(*spare, call.fired)
	if err != nil {
		call.Reject(err.Error())
	}
	defer func() {
		clear(rows)
		*spare = rows[:0]
		spareRows.Put(spare)
	}()
	change := persist.Change{Events: rows, Resolved: d.resolves, Seq: d.bind(call)}
	if call.rejected {
		change.DeadLetters = []persist.DeadLetter{from.deadLetter(m, call.reason)}
	}
	w.noteResult(d, call, rows)
	if err = w.runner.output.Submit(ctx, change); err == nil && d.isRelieved() {
		w.outlasted.Store(new(m.ID))
	}
	return err
}

// newCall returns the instance's one Call, made ready. d is nil for a timer or a start. The caller has the turn.
func (i *instance) newCall(d *delivery) *Call {
	w := i.worker
	i.call = Call{Trigger: w.name, fired: i.call.fired[:0], writes: i.call.writes[:0], now: w.runner.virtualNow}
	i.call.keeper = i.keeper
	if i.call.fired == nil {
		i.call.fired = i.call.firstFired[:0]
	}
	if w.stream != nil {
		i.call.Stream, i.call.Format = w.stream.name, w.stream.Format
	}
	if d != nil {
		i.call.Message = d.message
		i.call.Stream = cmp.Or(d.stream, i.call.Stream)
	}
	return &i.call
}

// setbacks changes whenever work that the instance has queued is dropped.
func (i *instance) setbacks() int64 {
	if i.keeper == nil {
		return 0
	}
	return i.keeper.setbacks.Load()
}

// thenStore queues a change that is stored only if all the work since setbacks was read is.
func (i *instance) thenStore(ctx context.Context, setbacks int64, change persist.Change) error {
	if i.keeper == nil {
		return i.worker.runner.output.Submit(ctx, change)
	}
	return i.keeper.add(setbacks, change)
}

// flush returns once all that has been queued since setbacks was read is stored.
func (i *instance) flush(ctx context.Context, setbacks int64) error {
	if i.keeper != nil {
		if err := i.keeper.flush(ctx); err != nil {
			return err
		}
	}
	if i.setbacks() != setbacks {
		return errSetback
	}
	return i.worker.runner.output.Write(ctx, persist.Change{})
}
