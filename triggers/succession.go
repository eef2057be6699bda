package triggers

import (
	"context"
	"maps"
)

// arrangeSuccession has each new instance wait for the last that had its name, so that their calls do not overlap and
// their results are stored in order. It must precede the updates' installation. The caller has the lock.
func (r *Runner) arrangeSuccession(updates []update) {
	maps.DeleteFunc(r.retiring, func(_ string, gone <-chan struct{}) bool { return isClosed(gone) })
	for _, u := range updates {
		if old := u.worker.instance.Load(); old != nil && old.loop == nil {
			if u.instance == nil && u.worker.diverted.Load() {
				r.leftParked[u.worker.name] = true
			}
			gone := make(chan struct{})
			r.retiring[u.worker.name] = gone
			r.tasks.Go(func() {
				defer close(gone)
				old.seeOut(r.working)
			})
		}
	}
	for _, u := range updates {
		if i, gone := u.instance, r.retiring[u.worker.name]; i != nil && gone != nil {
			i.predecessor = gone
			<-i.turn
			r.tasks.Go(func() {
				<-gone
				i.turn.give()
			})
		}
	}
}

// seeOut returns once the instance has been retired, has left its call or is stuck in it, and will store no more state.
func (i *instance) seeOut(ctx context.Context) {
	<-i.retired
	if i.awaitPredecessor(ctx) != nil {
		return
	}
	unwinding, cancel := context.WithTimeout(ctx, i.worker.runner.config.ParkAfter)
	defer cancel()
	for _, t := range []turn{i.paging, i.turn} {
		if t.take(unwinding) == nil {
			t.give()
		} else {
			i.abandoned.Store(true)
		}
	}
	if i.keeper == nil {
		return
	}
	if dropped := i.keeper.tableDropped(); dropped != nil {
		_ = receive(ctx, dropped) // if ctx has ended, so has the successor's work
	}
}

func (i *instance) awaitPredecessor(ctx context.Context) error {
	if i.predecessor == nil {
		return nil
	}
	return receive(ctx, i.predecessor)
}

// awaitCommits returns once whatever the worker's instances have handled so far is queued for the store, or has failed.
func (w *worker) awaitCommits(ctx context.Context) error {
	for {
		i := w.instance.Load()
		if i.awaitPredecessor(ctx) == nil && i.keeper != nil {
			_ = i.keeper.flush(ctx) // a failure ends the subscription
		}
		if ctx.Err() != nil || i == w.instance.Load() {
			return ctx.Err()
		}
	}
}
