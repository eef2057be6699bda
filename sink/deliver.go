package sink

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// deliver makes one attempt after another until ctx ends. finishing bounds the one that is then under way.
func (f *follower) deliver(ctx, finishing context.Context) {
	backoff := retry.New(f.Backoff, f.MaxBackoff)
	for {
		items, checkpoint := f.window.take(ctx)
		if items == nil || f.limiter != nil && f.limiter.WaitN(ctx, len(items)) != nil {
			return
		}
		f.working.Add(1)
		errs, change := f.attempt(finishing, items, checkpoint)
		if finishing.Err() != nil {
			f.working.Add(-1)
			return // nobody is to blame, and the work will be done again
		}
		f.countCrash(finishing, errs)
		results := make([]result, len(items))
		var wait time.Duration
		if unavailable(errs) {
			f.noteOutage(errs[0], len(items))
			wait = backoff.NextBackOff()
		} else {
			backoff.Reset()
			f.judge(items, errs, results, &change)
			if !f.record(finishing, change) {
				clear(results)
				wait = f.MaxBackoff
			}
		}
		f.noteProgress(results)
		if f.working.Add(-1); wait > 0 {
			// Keeping the batch meanwhile keeps this goroutine from trying the destination with the next.
			_ = retry.Sleep(ctx, wait) // take looks at ctx
		}
		f.release(items, results)
	}
}

// attempt calls the sink. It returns an error for each item, or nil if all were delivered, and the outputs to store.
func (f *follower) attempt(
	ctx context.Context, items []*item, checkpoint persist.Cursor,
) (errs []error, _ persist.Change) {
	batch := &Batch{Sink: f.name, Events: make([]persist.Event, len(items)), Checkpoint: checkpoint}
	for i, it := range items {
		batch.Events[i] = it.event
	}
	if f.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.Timeout)
		defer cancel()
	}
	if tell := f.dispatcher.config.OnAttempt; tell != nil {
		began := time.Now()
		defer func() { tell(Attempt{Sink: f.name, Events: batch.Events, Errs: errs, Took: time.Since(began)}) }()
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
	case partial && len(each) != len(items):
		err = Permanent(fmt.Errorf("the sink gave %d results for %d events: %w", len(each), len(items), err))
	case partial || err == nil:
		outputs, outputErr := f.dispatcher.outputEvents(f.name, batch.outputs)
		if outputErr == nil {
			return each, persist.Change{Events: outputs}
		}
		err = Permanent(outputErr)
	}
	if IsRefused(err) {
		err = Suspect(err)
	}
	return slices.Repeat([]error{err}, len(items)), persist.Change{}
}

// unavailable reports whether an attempt says nothing about its events, and so is about the destination.
func unavailable(errs []error) bool {
	return len(errs) > 0 && !slices.ContainsFunc(errs, func(err error) bool { return err == nil || IsRefused(err) })
}

func (f *follower) noteOutage(err error, events int) {
	f.counts.retries.Add(int64(events))
	if wait := RetryDelay(err); wait > 0 {
		f.window.pause(wait)
	}
	if f.health.noteStuck(err) {
		f.log.Warn("the destination is unavailable; retrying until it is back", "error", err)
	}
}

// judge decides what becomes of each item, and adds the dead letters that this makes or ends to change.
func (f *follower) judge(items []*item, errs []error, results []result, change *persist.Change) {
	// A plain error after a refusal, or after a failure in its lane, is how a sink reports an event that it did not try.
	// The wait is then the earlier event's to set.
	refused, failed := false, map[*lane]bool{}
	for i, it := range items {
		var err error
		if errs != nil {
			err = errs[i]
		}
		switch _, suspect := errors.AsType[suspectError](err); {
		case err == nil:
			results[i].done = true
			f.counts.delivered.Add(1)
		case suspect && len(items) > 1 && !isFinal(err):
			it.batchLimit, results[i].rest = (len(items)+1)/2, RetryDelay(err)
		case IsRefused(err) && f.givesUp(it, err):
			results[i].done = true
			f.giveUp(it, err, change)
		case !IsRefused(err) && (refused || failed[it.lane]):
			results[i].rest = RetryDelay(err)
		default:
			if it.backoff == nil {
				it.backoff = retry.New(f.Backoff, f.MaxBackoff)
			}
			results[i].rest = max(it.backoff.NextBackOff(), RetryDelay(err))
			f.counts.retries.Add(1)
			if (!IsRefused(err) || it.refusals >= f.Attempts) && f.health.noteStuck(err) {
				f.log.Warn("an event cannot be delivered; retrying until it can", "event", it.event.ID, "error", err)
			}
		}
		if err != nil {
			refused, failed[it.lane] = refused || IsRefused(err), true
		}
		if results[i].done && it.event.Cursor == 0 {
			change.Resolved = append(change.Resolved, DeadLetterID(f.name, it.event.ID))
		}
	}
}

// givesUp counts a refusal, and reports whether it was the last. A retried dead letter never blocks its sink.
func (f *follower) givesUp(it *item, err error) bool {
	if it.refusals++; IsPermanent(err) {
		it.refusals = max(it.refusals, f.Attempts)
	}
	return it.refusals >= f.Attempts && (f.OnError != Retry || it.event.Cursor == 0 || isFinal(err))
}

func (f *follower) giveUp(it *item, err error, change *persist.Change) {
	if f.OnError == Skip && it.event.Cursor != 0 {
		f.counts.skipped.Add(1)
		f.log.Warn("skipping an event that was refused", "event", it.event.ID, "error", err)
		return
	}
	f.counts.deadLetters.Add(1)
	change.DeadLetters = append(change.DeadLetters, letterOf(f.name, it.event, err))
}

// record waits until a change is durable. It reports false if it never will be.
func (f *follower) record(ctx context.Context, change persist.Change) bool {
	if len(change.Events)+len(change.DeadLetters)+len(change.Resolved) == 0 {
		return true
	}
	err := f.dispatcher.writer.Load().Write(ctx, change)
	if err != nil && ctx.Err() == nil {
		f.health.noteStuck(err)
		f.log.Error("the result of a delivery could not be stored, so it will be made again", "error", err)
	}
	return err == nil
}

func anyDone(results []result) bool {
	return slices.ContainsFunc(results, func(r result) bool { return r.done })
}

func (f *follower) noteProgress(results []result) {
	if !anyDone(results) {
		return
	}
	if stuckFor := f.health.noteProgress(); stuckFor >= time.Second {
		f.log.Info("the sink is delivering again", "after", stuckFor.Round(time.Second).String())
	}
}

func (f *follower) release(items []*item, results []result) {
	retried := slices.ContainsFunc(items, func(it *item) bool { return it.event.Cursor == 0 })
	f.window.release(items, results)
	if !anyDone(results) {
		return
	}
	signal(f.moved)
	if retried && f.window.state().retries == 0 {
		signal(f.wake)
	}
}
