package sink

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// deliver makes one attempt after another until ctx ends. The attempt that is then under way goes on until deliveryCtx
// ends.
func (f *follower) deliver(ctx, deliveryCtx context.Context) {
	for {
		c := f.window.take(ctx)
		if c.items != nil && f.outdated() {
			f.drop(c)
			continue
		}
		if c.items == nil || f.limiter != nil && f.limiter.WaitN(ctx, len(c.items)) != nil {
			return
		}
		f.working.Add(1)
		reply := f.attempt(deliveryCtx, c)
		if deliveryCtx.Err() != nil {
			f.working.Add(-1)
			return // The shutdown cancelled the call, so its error must not count against the events.
		}
		f.countCrash(deliveryCtx, reply.errs)
		results := f.classify(c, &reply)
		recorded := f.record(deliveryCtx, reply.change)
		if recorded {
			f.noteResults(c.items, reply.errs, results)
		}
		f.working.Add(-1)
		if !recorded {
			clear(results)
			// The batch stays taken during this wait, so that this goroutine does no more work that cannot be recorded.
			_ = retry.Sleep(ctx, f.MaxBackoff) // take notices if ctx has ended
		}
		f.release(c, results)
	}
}

// A reply is what a call of the sink gave.
type reply struct {
	// errs has an error for each item, or is nil if all were delivered.
	errs []error
	// whole is set if that is one error, which the sink gave for the batch as a whole.
	whole bool
	// change has the outputs to store.
	change persist.Change
}

// attempt calls the sink once, and turns its error, panic or bad outputs into an error for each item.
func (f *follower) attempt(ctx context.Context, c call) (r reply) {
	batch := &Batch{Sink: f.name, Events: make([]persist.Event, len(c.items)), Checkpoint: c.checkpoint}
	for i, it := range c.items {
		batch.Events[i] = it.event
	}
	if f.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.Timeout)
		defer cancel()
	}
	if onAttempt := f.dispatcher.config.OnAttempt; onAttempt != nil {
		began := time.Now()
		defer func() { onAttempt(Attempt{Sink: f.name, Events: batch.Events, Errs: r.errs, Took: time.Since(began)}) }()
	}
	f.counts.busy.Add(1)
	err := contain.Call(func() error { return f.Sink.Deliver(ctx, batch) })
	f.counts.busy.Add(-1)

	each, partial := errors.AsType[EventErrors](err)
	if _, panicked := errors.AsType[*contain.PanicError](err); panicked && !IsRefused(err) {
		f.log.Error("the sink panicked", contain.Attr(err))
		err = Refused(err)
	}
	switch {
	case partial && len(each) != len(c.items):
		err = Permanent(fmt.Errorf("the sink gave %d results for %d events: %w", len(each), len(c.items), err))
	case partial || err == nil:
		outputs, outputErr := f.dispatcher.outputEvents(f.name, batch.outputs)
		if outputErr == nil {
			return reply{errs: markTimeouts(ctx, each), change: persist.Change{Events: outputs}}
		}
		err = Permanent(outputErr)
	}
	if IsRefused(err) {
		err = Suspect(err)
	}
	return reply{errs: markTimeouts(ctx, slices.Repeat([]error{err}, len(c.items))), whole: true}
}

// markTimeouts makes outages of the plain errors of a call that ran out of time, whatever the sink has made of that.
func markTimeouts(ctx context.Context, errs []error) []error {
	if errs == nil || ctx.Err() == nil {
		return errs
	}
	errs = slices.Clone(errs)
	for i, err := range errs {
		if err != nil && !IsRefused(err) {
			errs[i] = Unavailable(err)
		}
	}
	return errs
}

// record waits until a change is durable. It reports false if it never will be.
func (f *follower) record(ctx context.Context, change persist.Change) bool {
	if change.Batch().Len() == 0 {
		return true
	}
	err := f.dispatcher.writer.Load().Write(ctx, change)
	if err != nil && ctx.Err() == nil {
		f.health.noteStuck(err)
		f.log.Error("the result of a delivery could not be stored, so it will be made again", "error", err)
	}
	return err == nil
}

// noteResults brings the counts, the health and the log up to date with a call.
func (f *follower) noteResults(items []*item, errs []error, results []result) {
	var seen [outcomes]int64
	for _, r := range results {
		seen[r.outcome]++
	}
	if seen[delivered] > 0 {
		f.counts.delivered.Add(seen[delivered])
	}
	finished := seen[delivered] + seen[abandoned]
	if finished < int64(len(items)) {
		f.noteFailures(items, errs, results, finished+seen[refused]+seen[refusedForEver] > 0)
	}
	// An event that is at fault will be finished soon, so the sink is not waiting for something to change.
	if finished+seen[atFault] == 0 {
		return
	}
	if stuckFor := f.health.noteProgress(seen[delivered] > 0); stuckFor >= time.Second && seen[delivered] > 0 {
		f.log.Info("the sink is delivering again", "after", stuckFor.Round(time.Second).String())
	}
}

// noteFailures deals with the items that are to be tried again. answered says that the destination took or refused some
// event of the call.
func (f *follower) noteFailures(items []*item, errs []error, results []result, answered bool) {
	if !answered {
		f.counts.retries.Add(int64(len(items)))
		if wait := RetryDelay(errs[0]); wait > 0 {
			f.window.pause(items[0], wait)
		}
		switch {
		case results[0].outcome == atFault || !f.health.noteStuck(errs[0]):
		case results[0].outcome == unavailable:
			f.log.Warn("the destination is unavailable; retrying until it is back", "error", errs[0])
		default:
			f.log.Warn("the destination is unavailable, or cannot take an event; retrying",
				"event", items[0].event.ID, "error", errs[0])
		}
		return
	}
	for i, r := range results {
		if r.err != nil || r.outcome == refused && r.batchLimit == 0 {
			f.counts.retries.Add(1)
		}
		if r.err != nil && f.health.noteStuck(r.err) {
			f.log.Warn("an event cannot be delivered; retrying until it can", "event", items[i].event.ID, "error", r.err)
		}
	}
}

func (f *follower) release(c call, results []result) {
	retried := slices.ContainsFunc(c.items, func(it *item) bool { return it.event.Cursor == 0 })
	f.window.release(c, results)
	if !slices.ContainsFunc(results, func(r result) bool { return r.done() }) {
		return
	}
	chans.Signal(f.moved)
	if retried && f.window.state().retries == 0 {
		chans.Signal(f.wake)
	}
}
