package triggers

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers/internal/calls"
)

// firstCrashBackoff is the wait after a trigger's first crash. It doubles with each that counts towards a quarantine.
const firstCrashBackoff = time.Second

// An instance is one definition of a trigger. It calls the trigger with messages, and queues the results for the store.
type instance struct {
	worker   *worker
	trigger  Trigger // nil unless it has a stream
	loop     Loop    // nil unless it is a loop
	route    route.Route
	row      *row      // nil unless a rule set can run it
	stateful *stateful // nil unless it is Timed
	caller   calls.Caller
	watch    calls.Watch
	// awaitsRoom is set while a call waits for the memory for its result.
	awaitsRoom atomic.Bool

	// The call lock guards these.
	call      Call   // serves every call, so that none allocates
	crashedOn string // the ID of the message that last crashed the trigger
	attempts  int    // how often that message has
}

// newInstance takes either a trigger, which may also be [Timed], or a clock.
func newInstance(w *worker, trigger Trigger, clock Timed) (_ *instance, err error) {
	defer contain.Recover(&err) // Route and StateOptions are the user's code.
	i := &instance{worker: w, trigger: trigger, caller: calls.NewCaller()}
	if routed, ok := trigger.(Routed); ok {
		i.route = routed.Route(w.stream.format)
	}
	timed := clock
	if trigger != nil {
		timed, _ = trigger.(Timed)
	}
	if timed != nil {
		i.stateful, err = newStateful(i, timed)
	}
	return i, err
}

func newRowInstance(w *worker, r *row) *instance {
	return &instance{worker: w, trigger: r.trigger(), route: r.Route(), row: r, caller: calls.NewCaller()}
}

func newLoopInstance(w *worker, loop Loop) *instance {
	return &instance{worker: w, loop: loop, caller: calls.NewCaller()}
}

// Name returns the trigger's name.
func (i *instance) Name() string { return i.worker.name }

// start starts what the instance does without messages.
func (i *instance) start() {
	group := i.worker.env.tasks
	if i.stateful != nil {
		group.Go(i.stateful.committer.Run)
	} else if i.loop != nil {
		group.GoBackground(i.superviseLoop)
	}
}

// awaitStopped returns once the instance is retired, has left its call or is stuck in it, and will commit no more
// state. It returns early if ctx ends, which ends the next instance's work too.
func (i *instance) awaitStopped(ctx context.Context) {
	if i.caller.AwaitStopped(ctx, i.worker.env.config.ParkAfter) != nil || i.stateful == nil {
		return
	}
	if dropped := i.stateful.shard.Dropped(); dropped != nil {
		_ = chans.Receive(ctx, dropped)
	}
}

// stateErr says why the trigger's state is not available.
func (i *instance) stateErr() error {
	if i.stateful == nil {
		return nil
	}
	return i.stateful.committer.Err()
}

// isBusy reports that the trigger is in a call, or has no state to take one with, or keeps a message waiting for the
// instance that it replaces. Waiting for the store to take its results does not count, as that is not its fault.
func (i *instance) isBusy() bool {
	if i.caller.InCall() || i.stateErr() != nil {
		return true
	}
	c := i.worker.subscription.consumer.Load()
	if c == nil || !c.isCalling() || i.awaitsRoom.Load() {
		return false
	}
	return i.stateful == nil || !i.stateful.shard.IsFull()
}

// handle calls the trigger with a message, and queues the result for the store, bound to the message.
func (i *instance) handle(ctx context.Context, d *delivery) error {
	if i.stateful != nil {
		return i.stateful.handle(ctx, d)
	}
	if err := i.caller.Lock(ctx); err != nil {
		return err
	}
	defer i.caller.Unlock()
	ticket, err := i.reserveResult(ctx, d.message)
	if err != nil {
		return err
	}
	defer ticket.Release()
	call := i.newCall(d)
	call.stateless = true
	defer call.release()
	if err := i.callHandle(ctx, call, d); err != nil {
		return err
	}
	if call.isEmpty() && d.resolves == nil {
		return nil
	}
	if err := i.worker.submit(ctx, call, d); err != nil {
		return err
	}
	if d.isDetached() {
		i.worker.parking.NoteHandled(d.streamName, d.message.ID)
	}
	return nil
}

// newCall returns the instance's one Call, made ready. d is nil for a timer or a start. It needs the call lock.
func (i *instance) newCall(d *delivery) *Call {
	w := i.worker
	i.call = Call{Trigger: w.name, fired: i.call.fired[:0], now: w.env.clock.Virtual()}
	if i.call.fired == nil {
		i.call.fired = i.call.firstFired[:0]
	}
	if d != nil {
		i.call.Message, i.call.Stream, i.call.Format = d.message, d.streamName, d.stream.format
	} else if w.stream != nil {
		i.call.Stream, i.call.Format = w.stream.name, w.stream.format
	}
	return &i.call
}

// callHandle calls the trigger's Handle. It returns a crash if the message has attempts left. After the last attempt it
// leaves the call rejected, and returns nil. It needs the call lock.
func (i *instance) callHandle(ctx context.Context, call *Call, d *delivery) error {
	err := i.caller.Invoke(ctx, func(ctx context.Context) error { return i.trigger.Handle(ctx, call) })
	if i.row != nil {
		i.row.calls.Add(1)
	}
	if err == nil {
		if i.isSuperseded(d) {
			return calls.ErrWorkDropped
		}
		return nil
	}
	if !calls.IsCrash(err) {
		return err
	}
	i.worker.report(d, Crashed, 0, err.Error())
	reason, reject := i.judgeCrash(d, err)
	if !reject {
		return err
	}
	call.discard()
	call.Reject(reason)
	return nil
}

// isSuperseded reports that the next definition of the trigger will get this message from the store. This one's result
// must then be dropped, since the two could fire events with different IDs, and both would be stored.
func (i *instance) isSuperseded(d *delivery) bool {
	if d.parked != nil {
		return i.caller.IsAbandoned()
	}
	return (d.retried || d.isDetached()) && i.caller.IsRetired()
}

// judgeCrash decides whether a message that has crashed the trigger becomes a dead letter.
func (i *instance) judgeCrash(d *delivery, crash error) (reason string, reject bool) {
	env := i.worker.env
	if d.retried {
		// A dead letter has had its attempts, and retrying a bad one must not quarantine a healthy trigger.
		return crash.Error(), env.store.Err() == nil
	}
	if i.crashedOn != d.message.ID {
		i.crashedOn = d.message.ID
		i.attempts = 0
	}
	_, counted := i.noteCrash(crash)
	if counted {
		i.attempts++
	}
	if i.attempts < env.config.Attempts {
		return "", false
	}
	i.crashedOn = ""
	return fmt.Sprintf("it crashed the trigger on each of %d attempts: %s", i.attempts, crash), true
}

// noteCrash starts the trigger's backoff, or quarantines it. A crash does not count while the store is down, since
// whatever the trigger depends on may be down too. It needs the call lock.
func (i *instance) noteCrash(err error) (restartAt time.Time, counted bool) {
	w := i.worker
	recent := 1
	counted = w.env.store.Err() == nil
	if counted {
		recent = i.caller.CountCrash()
		w.crashes.Add(1)
	}
	w.logger().Error("trigger crashed", contain.Attr(err))
	restartAt = time.Now().Add(firstCrashBackoff << (recent - 1))
	w.parking.NoteCrash(err, restartAt)
	if recent >= holds.CrashLimit {
		w.env.holds.Quarantine(w.name, err.Error())
		w.parking.SyncHold()
		chans.Signal(w.env.quarantined)
	}
	return restartAt, counted
}
