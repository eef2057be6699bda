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
	// rest keeps the item's lane back for a time.
	rest time.Duration
	// leastRest is the part of rest that the sink asked for, which no trial cuts short.
	leastRest time.Duration
	// batchLimit, if not zero, bounds the batches that the item is in from now on.
	batchLimit int
}

func (r *result) done() bool { return r.outcome == delivered || r.outcome == abandoned }

// A judgement decides what becomes of the items of one call.
type judgement struct {
	*follower
	size    int
	onTrial bool
	change  *persist.Change // takes the dead letters that are made or ended

	// What the items so far have met.
	sawRefusal, sawFailure bool
	failedLanes            map[*lane]bool
	outageRest             time.Duration
}

// judge returns a result for each item, and adds the dead letters that this makes or ends to the reply's change.
func (f *follower) judge(c call, reply *reply) []result {
	items := c.items
	j := judgement{follower: f, size: len(items), onTrial: c.queue == trials, change: &reply.change}
	if reply.whole && len(items) > 1 && !IsRefused(reply.errs[0]) {
		return j.ofBatch(items, reply.errs[0])
	}
	results := make([]result, len(items))
	for i, it := range items {
		if reply.errs == nil || reply.errs[i] == nil {
			results[i].outcome = delivered
		} else {
			results[i] = j.ofError(it, reply.errs[i])
			results[i].leastRest = RetryDelay(reply.errs[i])
		}
		if results[i].done() && it.event.Cursor == 0 {
			j.change.Resolved = append(j.change.Resolved, DeadLetterID(f.name, it.event.ID))
		}
	}
	return results
}

// ofBatch deals with several items that share one error, which blames none of them.
func (j *judgement) ofBatch(items []*item, err error) []result {
	for _, it := range items {
		it.shared++
	}
	r, splitAt := result{outcome: failedInBatch, rest: RetryDelay(err), leastRest: RetryDelay(err)}, failuresBeforeSplit
	if IsUnavailable(err) {
		r.outcome, r.err, splitAt = unavailable, err, outagesBeforeSplit
	}
	if items[0].shared >= splitAt {
		r.batchLimit = j.half()
	}
	if r.batchLimit == 0 || r.outcome == unavailable {
		r.rest = j.nextRest(items[0], err)
	}
	results := make([]result, len(items))
	for i, it := range items {
		results[i] = r
		if j.noteLane(it.lane) {
			results[i].err = nil // It only waits behind another.
		}
	}
	return results
}

// noteLane records a failure in a lane, and reports whether there has been one before.
func (j *judgement) noteLane(l *lane) (again bool) {
	if j.failedLanes == nil {
		j.failedLanes = map[*lane]bool{}
	}
	again, j.failedLanes[l] = j.failedLanes[l], true
	return again
}

func (j *judgement) ofError(it *item, err error) (r result) {
	switch behindFailure := j.noteLane(it.lane); {
	case IsRefused(err):
		r = j.ofRefusal(it, err)
		j.sawRefusal = true
	case j.sawRefusal || behindFailure:
		// This is how a sink reports an event that it did not try. The wait is the earlier event's to set.
		r.rest = RetryDelay(err)
	case IsUnavailable(err):
		r = j.ofOutage(it, err)
	default:
		r = j.ofUnexplained(it, err)
	}
	return r
}

func (j *judgement) half() int { return (j.size + 1) / 2 }

func (j *judgement) nextRest(it *item, err error) time.Duration {
	if it.backoff == nil {
		it.backoff = retry.New(j.Backoff, j.MaxBackoff)
	}
	return max(it.backoff.NextBackOff(), RetryDelay(err))
}

func (j *judgement) ofRefusal(it *item, err error) result {
	if _, suspect := errors.AsType[suspectError](err); suspect && j.size > 1 && !isFinal(err) {
		return result{outcome: refused, rest: RetryDelay(err), batchLimit: j.half()}
	}
	it.refusals++
	if IsPermanent(err) {
		it.refusals = max(it.refusals, j.Attempts)
	}
	switch {
	case it.refusals < j.Attempts:
		return result{outcome: refused, rest: j.nextRest(it, err)}
	case j.OnError == Retry && it.event.Cursor != 0 && !isFinal(err): // A retried dead letter never blocks its sink.
		return result{outcome: refusedForEver, err: err, rest: j.nextRest(it, err)}
	}
	return j.giveUp(it, err)
}

// ofOutage gives all the call's items the same rest, so that they stay one batch.
func (j *judgement) ofOutage(it *item, err error) result {
	if j.outageRest == 0 {
		j.outageRest = j.nextRest(it, err)
	}
	return result{outcome: unavailable, err: err, rest: max(j.outageRest, RetryDelay(err))}
}

// ofUnexplained deals with an error that could be either the event's fault or the destination's.
func (j *judgement) ofUnexplained(it *item, err error) result {
	// Of the errors in EventErrors, only the first is surely its event's own. The sink may have stopped there.
	if j.sawFailure {
		return result{outcome: failedInBatch, rest: RetryDelay(err), batchLimit: j.half()}
	}
	j.sawFailure = true
	if it.event.Cursor == 0 {
		// It is a dead letter already, so staying one needs no evidence.
		return j.ofRefusal(it, err)
	}
	blamed, grace := j.window.blames(it)
	if !blamed || j.size > 1 {
		it.strikes = 0
		if j.onTrial {
			// Trials always follow a success. A destination with room for only so many calls would fail them all, so the
			// event is soon tried at other moments too.
			it.backoff = nil
		}
		return result{outcome: failedAlone, err: err, rest: j.nextRest(it, err), batchLimit: 1}
	}
	it.strikes++
	if it.strikes == 1 {
		it.backoff, it.blamedAt = nil, time.Now() // Its attempts begin now.
	}
	switch left := grace - time.Since(it.blamedAt); {
	case it.strikes < j.Attempts:
		return result{outcome: atFault, err: err, rest: j.nextRest(it, err)}
	case left > 0:
		return result{outcome: atFault, err: err, rest: max(min(j.nextRest(it, err), left), RetryDelay(err))}
	}
	j.window.noteBlame()
	return j.giveUp(it, fmt.Errorf("it kept failing while other events were delivered: %w", err))
}

func (j *judgement) giveUp(it *item, err error) result {
	j.health.noteAbandoned(err)
	if j.OnError == Skip && it.event.Cursor != 0 {
		j.counts.skipped.Add(1)
		j.log.Warn("skipping an event that was refused", "event", it.event.ID, "error", err)
	} else {
		j.counts.deadLetters.Add(1)
		j.change.DeadLetters = append(j.change.DeadLetters, letterOf(j.name, it.event, err))
	}
	return result{outcome: abandoned}
}
