package triggers

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/triggerd/triggerd/triggers/internal/parking"
)

// A worker is a trigger's own queue, calls and parking. It lasts through changes of the trigger's definition, each of
// which is an [instance]. It has no goroutine while it has nothing to do, so an idle trigger costs only memory.
type worker struct {
	*entry
	env *environment

	instance     atomic.Pointer[instance]
	subscription subscription
	parking      parking.Machine
	blocking     atomic.Bool // it is holding up its stream, which has no parking; set by the watchdog
}

// workerFor returns the entry's worker, or else a new one, which the entry gets once that is installed.
func workerFor(env *environment, e *entry) *worker {
	if w := e.own.Load(); w != nil {
		return w
	}
	return &worker{entry: e, env: env, parking: parking.NewMachine(env.parking)}
}

// current returns the present definition. It is nil only until the registry installs the worker, and stays the last
// one after its removal.
func (w *worker) current() *instance { return w.instance.Load() }

// replace makes next the worker's definition, and retires the previous one. With nil it only retires.
func (w *worker) replace(next *instance) {
	old := w.current()
	if old == next {
		return
	}
	// The new definition comes first. A consumer that finds the current one retired takes the trigger to be removed.
	if next != nil {
		w.instance.Store(next)
		w.parking.SetTrigger(next)
	}
	if old != nil {
		old.caller.Retire()
	}
}

// isRemoved reports that the trigger has been removed from the runner, or no longer needs this worker.
func (w *worker) isRemoved() bool {
	i := w.current()
	return i.caller.IsRetired() && i == w.current()
}

// logger makes a logger at each call, since thousands of workers would each keep one for a line that they seldom write.
func (w *worker) logger() *slog.Logger {
	if w.stream != nil {
		return w.stream.log.With("trigger", w.name)
	}
	return w.env.config.Logger.With("trigger", w.name)
}

// awaitResults returns once the result of every call so far, by any of the worker's definitions, is in the writer's
// queue or has been dropped. A change that is submitted afterwards is therefore stored after them.
func (w *worker) awaitResults(ctx context.Context) error {
	for {
		i := w.current()
		if i.caller.AwaitPredecessor(ctx) == nil && i.stateful != nil {
			_ = i.stateful.committer.Flush(ctx) // A failed commit drops the results, and ends the subscription.
		}
		if ctx.Err() != nil || i == w.current() {
			return ctx.Err()
		}
	}
}
