package sink

import (
	"math"
	"time"

	"github.com/triggerd/triggerd/internal/fifo"
)

const (
	// minRounds is the fewest rounds that put an event at fault.
	minRounds = 3
	// maxSuccesses is the most successes that are asked for since an event's first failure, however many others failed.
	maxSuccesses = 20
	// acceptedRisk is the chance, at the flakiness seen, that a good event fails in all the rounds that are asked for.
	acceptedRisk = 1e-6
	// latestWeight is the part that the latest call has in a recent share.
	latestWeight = 1.0 / 16
	// A destination whose flakiness is under negligibleFlakiness is assumed to fail only bad events.
	negligibleFlakiness = 0.01

	// An event at fault is retried for gracePeriod before it is given up, since its cause may pass, as a lock does. There
	// is no grace period for graceWaived after another event was given up. Otherwise a steady flow of bad events would
	// limit the sink's speed.
	gracePeriod = 5 * time.Second
	graceWaived = time.Minute
)

// gathersEvidence is false for a sink whose events are all in one order, where none may pass another, and for one that
// never gives an event up.
func (t *Target) gathersEvidence() bool { return t.Concurrency > 1 && t.OnError != Retry }

// A tick is a logical time. It shows whether a call began after a failure, which a clock could not do for sure.
type tick int64

// evidence tells a bad event from an outage, when the error says neither. Guessing wrong either blocks a sink for ever
// or turns good events into dead letters. The window's lock guards it.
//
// An event that has failed in this way is undecided. A probe is a call of other events that began after that failure
// and succeeded, and so shows that the destination is up. The undecided event is then rechecked: it is tried again at
// once. A failure and its probe make one round, and enough rounds put the event at fault.
//
// An outage has no successes, so it makes no rounds. A destination that comes and goes does make rounds. But it also
// accepts events that it has failed before, and the more often it does so, the more rounds are needed.
type evidence struct {
	now         tick
	awaiting    fifo.Queue[*item] // those whose latest failure has no probe yet, in the order of those failures
	undecided   int               // items that need probes
	probeBudget probeBudget

	successes int64 // calls that delivered something
	suspects  int64 // items that have ever failed alone
	// flakiness is the recent share of successful calls that had an event which had failed before, and
	// firstFailures that of first attempts which failed. Each estimates the chance that a good event fails. The first is
	// too low while many events are still failing, and the second too high if some are bad.
	flakiness, firstFailures float64
	lastBlame                time.Time
}

// itemEvidence is the evidence against one item.
type itemEvidence struct {
	undecided, everUndecided bool
	// failedAt is zero unless the item awaits a probe.
	failedAt tick
	rounds   int
	// rechecksLeft counts the failures that are still to come before the next probe counts.
	rechecksLeft int
	// successes and suspects are the evidence's counts at the item's first failure alone. suspects includes the item.
	successes, suspects int64
}

func (e *evidence) setUndecided(it *item, undecided bool) {
	switch s := &it.failure.itemEvidence; {
	case undecided && !s.undecided:
		e.undecided++
	case !undecided && s.undecided:
		e.undecided--
	}
	it.failure.undecided = undecided
	if undecided && !it.failure.everUndecided {
		it.failure.everUndecided = true
		e.probeBudget.renew()
	}
}

// wantsProbes reports whether untried events may be kept back as probes for the undecided ones.
func (e *evidence) wantsProbes() bool { return e.undecided > 0 && e.probeBudget.left > 0 }

// movingShare returns a moving average of how many calls count, after one more call.
func movingShare(share float64, counts bool) float64 {
	if counts {
		return share + (1-share)*latestWeight
	}
	return share - share*latestWeight
}

func (e *evidence) noteFirstAttempt(o outcome) {
	e.firstFailures = movingShare(e.firstFailures, o == failedAlone || o == unavailable)
}

// reserve is how many untried key groups are worth keeping as probes. It is a few more than blames needs, since some of
// them may be bad themselves.
func (e *evidence) reserve() int { return min(minRounds+e.undecided/4, maxSuccesses) + 5 }

// noteFailure records that an item failed alone, for an unknown reason. It reports whether a recheck is due at once.
func (e *evidence) noteFailure(it *item, isRecheck bool) bool {
	e.setUndecided(it, true)
	s := &it.failure.itemEvidence
	if s.suspects == 0 {
		e.suspects++
		e.probeBudget.left += budgetPerSuspect
		s.successes, s.suspects = e.successes, e.suspects
	}
	if isRecheck && s.rechecksLeft > 0 {
		s.rechecksLeft--
	}
	if s.rechecksLeft == 0 && s.failedAt == 0 {
		e.now++
		s.failedAt = e.now
		e.awaiting.Push(it)
	}
	return s.rechecksLeft > 0
}

// noteSuccess records a call that delivered something, and returns the items that are now due for a recheck.
func (e *evidence) noteSuccess(began tick, recovered bool) (due []*item) {
	e.successes++
	e.flakiness = movingShare(e.flakiness, recovered)
	for e.awaiting.Len() > 0 && (e.awaiting.Front().done || e.awaiting.Front().failure.failedAt <= began) {
		it := e.awaiting.Pop()
		if it.done {
			continue
		}
		s := &it.failure.itemEvidence
		s.failedAt = 0
		s.rounds++
		// Rounds alternate between two rechecks and one. With a fixed number, a destination that takes every second or third
		// request, as a balancer with dead servers does, could take each probe and fail each recheck.
		s.rechecksLeft = 1 + s.rounds%2
		due = append(due, it)
	}
	return due
}

// blames reports whether an item that has just failed alone is at fault. It is asked at every failure, so a destination
// that turns out to be flaky clears an item that was at fault before.
func (e *evidence) blames(it *item) bool {
	if it.failure == nil || it.failure.rounds < minRounds {
		return false
	}
	s := &it.failure.itemEvidence
	// When most events fail, a few successes may be all that an overloaded destination has room for, and it is chance that
	// none went to an event which had failed.
	laterSuspects := e.suspects - s.suspects
	if e.successes-s.successes < min(minRounds+laterSuspects/4, maxSuccesses) {
		return false
	}
	chance := e.flakiness
	if chance > negligibleFlakiness {
		chance = max(chance, e.firstFailures)
	}
	return math.Pow(chance, float64(s.rounds)) < acceptedRisk
}

// sawOutage reports whether most of the latest successes were of events that had failed before.
func (e *evidence) sawOutage() bool { return e.flakiness > 0.5 }

// blames reports whether a taken item that has just failed alone is at fault, and what grace period it has.
func (w *window) blames(it *item) (atFault bool, grace time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.evidence.blames(it) {
		return false, 0
	}
	if time.Since(w.evidence.lastBlame) < graceWaived {
		return true, 0
	}
	return true, gracePeriod
}

// noteBlame records that an event was given up on the evidence.
func (w *window) noteBlame() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.evidence.lastBlame = time.Now()
}
