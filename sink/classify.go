package sink

import (
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// A batch that fails as a whole is tried again as it is, and halved only when it has failed this often. Even an outage
// halves it in the end, in case its size or one of its events is what makes the destination time out.
const (
	failuresBeforeSplit = 2
	outagesBeforeSplit  = 3
)

// An outcome is what one attempt says about one event.
type outcome int

const (
	notTried outcome = iota
	delivered
	abandoned      // it became a dead letter, or was skipped
	refused        // the sink blamed it or its batch, and it is tried again
	refusedForEver // it has used up its attempts, under the policy Retry
	unavailable    // the error is one that never blames an event
	failedInBatch  // the error says nothing of whose fault it is, and was shared with other events
	failedAlone    // the same, and the error is its own
	atFault        // it failed alone, the evidence blames it, and it is tried again
	outcomes
)

// A result is what became of one taken item.
type result struct {
	outcome outcome
	// err is set for a failure of the item's own that has no set end.
	err error
	// delay is how long the item's key group waits before its next attempt.
	delay time.Duration
	// minDelay is the part of delay that the sink asked for, which no recheck cuts short.
	minDelay time.Duration
	// batchLimit, if not zero, bounds the batches that the item is in from now on.
	batchLimit int
}

func (r *result) done() bool { return r.outcome == delivered || r.outcome == abandoned }

// A classifier decides what becomes of the items of one call.
type classifier struct {
	*follower
	size      int
	isRecheck bool
	change    *persist.Change // takes the dead letters that are made or ended

	// These describe the items of the call that have been classified so far.
	sawRefusal, sawFailure bool
	failedGroups           map[*keyGroup]bool
	outageDelay            time.Duration
}

// classify returns a result for each item, and adds the dead letters that this makes or ends to the reply's change.
func (f *follower) classify(c call, reply *reply) []result {
	items := c.items
	cl := classifier{follower: f, size: len(items), isRecheck: c.queue == rechecks, change: &reply.change}
	if reply.whole && len(items) > 1 && !IsRefused(reply.errs[0]) {
		return cl.ofBatch(items, reply.errs[0])
	}
	results := make([]result, len(items))
	for i, it := range items {
		if reply.errs == nil || reply.errs[i] == nil {
			results[i].outcome = delivered
		} else {
			results[i] = cl.ofError(it, reply.errs[i])
			results[i].minDelay = RetryDelay(reply.errs[i])
		}
		if results[i].done() && it.event.Cursor == 0 {
			cl.change.Resolved = append(cl.change.Resolved, DeadLetterID(f.name, it.event.ID))
		}
	}
	return results
}

// ofBatch deals with several items that share one error, which blames none of them.
func (cl *classifier) ofBatch(items []*item, err error) []result {
	for _, it := range items {
		it.shared++
	}
	r, splitAt := result{outcome: failedInBatch, delay: RetryDelay(err), minDelay: RetryDelay(err)}, failuresBeforeSplit
	if IsUnavailable(err) {
		r.outcome, r.err, splitAt = unavailable, err, outagesBeforeSplit
	}
	if items[0].shared >= splitAt {
		r.batchLimit = cl.half()
	}
	if r.batchLimit == 0 || r.outcome == unavailable {
		r.delay = cl.nextDelay(items[0], err)
	}
	results := make([]result, len(items))
	for i, it := range items {
		results[i] = r
		if cl.noteFailedGroup(it.keyGroup) {
			results[i].err = nil // The event only waits behind another with its key, so it is not listed as stuck.
		}
	}
	return results
}

// noteFailedGroup records a failure in a key group, and reports whether there has been one before.
func (cl *classifier) noteFailedGroup(g *keyGroup) (again bool) {
	if cl.failedGroups == nil {
		cl.failedGroups = map[*keyGroup]bool{}
	}
	again, cl.failedGroups[g] = cl.failedGroups[g], true
	return again
}

func (cl *classifier) ofError(it *item, err error) (r result) {
	switch behindFailure := cl.noteFailedGroup(it.keyGroup); {
	case IsRefused(err):
		r = cl.ofRefusal(it, err)
		cl.sawRefusal = true
	case cl.sawRefusal || behindFailure:
		// This is how a sink reports an event that it did not try. The wait is the earlier event's to set.
		r.delay = RetryDelay(err)
	case IsUnavailable(err):
		r = cl.ofOutage(it, err)
	default:
		r = cl.ofUnexplained(it, err)
	}
	return r
}

func (cl *classifier) half() int { return (cl.size + 1) / 2 }

func (cl *classifier) nextDelay(it *item, err error) time.Duration {
	if it.backoff == nil {
		it.backoff = retry.New(cl.Backoff, cl.MaxBackoff)
	}
	return max(it.backoff.NextBackOff(), RetryDelay(err))
}

func (cl *classifier) ofRefusal(it *item, err error) result {
	if _, suspect := errors.AsType[suspectError](err); suspect && cl.size > 1 && !isFinal(err) {
		return result{outcome: refused, delay: RetryDelay(err), batchLimit: cl.half()}
	}
	it.refusals++
	if IsPermanent(err) {
		it.refusals = max(it.refusals, cl.Attempts)
	}
	switch {
	case it.refusals < cl.Attempts:
		return result{outcome: refused, delay: cl.nextDelay(it, err)}
	case cl.OnError == Retry && it.event.Cursor != 0 && !isFinal(err): // A retried dead letter never blocks its sink.
		return result{outcome: refusedForEver, err: err, delay: cl.nextDelay(it, err)}
	}
	return cl.giveUp(it, err)
}

// ofOutage gives all the call's items the same delay, so that they stay one batch.
func (cl *classifier) ofOutage(it *item, err error) result {
	if cl.outageDelay == 0 {
		cl.outageDelay = cl.nextDelay(it, err)
	}
	return result{outcome: unavailable, err: err, delay: max(cl.outageDelay, RetryDelay(err))}
}

// ofUnexplained deals with an error that could be either the event's fault or the destination's.
func (cl *classifier) ofUnexplained(it *item, err error) result {
	// Of the errors in EventErrors, only the first is surely its event's own. The sink may have stopped there.
	if cl.sawFailure {
		return result{outcome: failedInBatch, delay: RetryDelay(err), batchLimit: cl.half()}
	}
	cl.sawFailure = true
	if it.event.Cursor == 0 {
		// The event is a retried dead letter. Leaving it one loses nothing, so that needs no evidence.
		return cl.ofRefusal(it, err)
	}
	blamed, grace := cl.window.blames(it)
	if !blamed || cl.size > 1 {
		it.blamedFailures = 0
		if cl.isRecheck {
			// Rechecks always follow a success. A destination with room for only so many calls would fail them all, so the
			// event is soon tried at other moments too.
			it.backoff = nil
		}
		return result{outcome: failedAlone, err: err, delay: cl.nextDelay(it, err), batchLimit: 1}
	}
	it.blamedFailures++
	if it.blamedFailures == 1 {
		it.backoff, it.blamedAt = nil, time.Now() // The event's attempts count from its first blame.
	}
	switch left := grace - time.Since(it.blamedAt); {
	case it.blamedFailures < cl.Attempts:
		return result{outcome: atFault, err: err, delay: cl.nextDelay(it, err)}
	case left > 0:
		return result{outcome: atFault, err: err, delay: max(min(cl.nextDelay(it, err), left), RetryDelay(err))}
	}
	cl.window.noteBlame()
	return cl.giveUp(it, fmt.Errorf("it kept failing while other events were delivered: %w", err))
}

func (cl *classifier) giveUp(it *item, err error) result {
	cl.health.noteAbandoned(err)
	if cl.OnError == Skip && it.event.Cursor != 0 {
		cl.counts.skipped.Add(1)
		cl.log.Warn("skipping an event that was refused", "event", it.event.ID, "error", err)
	} else {
		cl.counts.deadLetters.Add(1)
		cl.change.DeadLetters = append(cl.change.DeadLetters, letterOf(cl.name, it.event, err))
	}
	return result{outcome: abandoned}
}
