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
	// A destination whose flakiness is under steady is taken to fail only bad events.
	steady = 0.01

	// An event at fault is tried for gracePeriod before it is given up, since its cause may pass, as a lock does. That
	// is left out for graceWaived after another was given up, or a steady flow of bad events would limit the sink's speed.
	gracePeriod = 5 * time.Second
	graceWaived = time.Minute
)

// gathersEvidence is false for a sink whose events are all in one order, where none may pass another, and for one that
// never gives an event up.
func (t *Target) gathersEvidence() bool { return t.Concurrency > 1 && t.OnError != Retry }

// A tick orders failures and the beginnings of calls.
type tick int64

// Evidence tells a bad event from an outage, when the error says neither. The window's lock guards it.
//
// A round against an event is a failure of it alone, followed by the success of a call that began after that failure.
// That call is the witness. The event is then put on trial: it is tried again at once, while the destination is known
// to be up. An outage has no successes, so it makes no rounds. A destination that comes and goes does make rounds, but
// it also takes events that it has failed before, and the more it does so, the more rounds are needed.
type evidence struct {
	now      tick
	awaiting fifo.Queue[*item] // those whose latest failure has no witness yet, in the order of those failures
	doubted  int               // items that need witnesses
	patience patience

	successes int64 // calls that delivered something
	suspects  int64 // items that have ever failed alone
	// flakiness is the recent share of successful calls that had an event which had failed before, and
	// firstFailures that of first attempts which failed. Each estimates the chance that a good event fails. The first is
	// too low while many events are still failing, and the second too high if some are bad.
	flakiness, firstFailures float64
	lastBlame                time.Time
}

// A suspicion is the evidence against one item.
type suspicion struct {
	doubted, everDoubted bool
	// failedAt is zero unless the item awaits a witness.
	failedAt tick
	rounds   int
	// trialsLeft counts the failures that are still to come before the next witness counts.
	trialsLeft int
	// successes and suspects are the evidence's counts at the item's first failure alone. suspects includes the item.
	successes, suspects int64
}

func (e *evidence) setDoubted(it *item, doubted bool) {
	switch s := &it.failure.suspicion; {
	case doubted && !s.doubted:
		e.doubted++
	case !doubted && s.doubted:
		e.doubted--
	}
	it.failure.doubted = doubted
	if doubted && !it.failure.everDoubted {
		it.failure.everDoubted = true
		e.patience.renew()
	}
}

// wantsWitnesses reports whether untried events may be kept back for the sake of those in doubt.
func (e *evidence) wantsWitnesses() bool { return e.doubted > 0 && e.patience.left > 0 }

// updated returns a recent share after one more call.
func updated(share float64, counts bool) float64 {
	if counts {
		return share + (1-share)*latestWeight
	}
	return share - share*latestWeight
}

func (e *evidence) noteFirstAttempt(o outcome) {
	e.firstFailures = updated(e.firstFailures, o == failedAlone || o == unavailable)
}

// reserve is how many untried lanes are worth keeping as witnesses. A few more are kept than blames asks for, since
// some may be bad themselves.
func (e *evidence) reserve() int { return min(minRounds+e.doubted/4, maxSuccesses) + 5 }

// noteFailure records that an item failed alone, for an unknown reason. It reports whether a trial is due at once.
func (e *evidence) noteFailure(it *item, onTrial bool) bool {
	e.setDoubted(it, true)
	s := &it.failure.suspicion
	if s.suspects == 0 {
		e.suspects++
		e.patience.left += patiencePerSuspect
		s.successes, s.suspects = e.successes, e.suspects
	}
	if onTrial && s.trialsLeft > 0 {
		s.trialsLeft--
	}
	if s.trialsLeft == 0 && s.failedAt == 0 {
		e.now++
		s.failedAt = e.now
		e.awaiting.Push(it)
	}
	return s.trialsLeft > 0
}

// noteSuccess records a call that delivered something, and returns the items that it puts on trial.
func (e *evidence) noteSuccess(began tick, recovered bool) (onTrial []*item) {
	e.successes++
	e.flakiness = updated(e.flakiness, recovered)
	for e.awaiting.Len() > 0 && (e.awaiting.Front().done || e.awaiting.Front().failure.failedAt <= began) {
		it := e.awaiting.Pop()
		if it.done {
			continue
		}
		s := &it.failure.suspicion
		s.failedAt = 0
		s.rounds++
		// Rounds have two trials and one by turns. With a fixed number, a destination that takes every second or third
		// request, as a balancer with dead servers does, could take each witness and fail each trial.
		s.trialsLeft = 1 + s.rounds%2
		onTrial = append(onTrial, it)
	}
	return onTrial
}

// blames reports whether an item that has just failed alone is at fault. It is asked at every failure, so a destination
// that turns out to be flaky clears an item that was at fault before.
func (e *evidence) blames(it *item) bool {
	if it.failure == nil || it.failure.rounds < minRounds {
		return false
	}
	s := &it.failure.suspicion
	// When most events fail, a few successes may be all that an overloaded destination has room for, and it is chance that
	// none went to an event which had failed.
	laterSuspects := e.suspects - s.suspects
	if e.successes-s.successes < min(minRounds+laterSuspects/4, maxSuccesses) {
		return false
	}
	chance := e.flakiness
	if chance > steady {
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
