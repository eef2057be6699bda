package sink

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// Status is the state of one sink. Its counts are since the dispatcher was made.
type Status struct {
	Name string
	// Err is why the sink is making no progress, or nil.
	Err error
	// Hold is set while it is paused or quarantined.
	Hold *persist.Hold
	// LagEvents counts the events that the sink has yet to finish, and LagAge is how long ago the oldest was fired.
	LagEvents int64
	LagAge    time.Duration
	// LagUnknown is set while the store cannot be read. The two above are then only what was last known.
	LagUnknown bool
	// Delivered, DeadLetters and Skipped count the events that are finished. Retries counts failed attempts at an event
	// that were followed by another.
	Delivered, DeadLetters, Skipped, Retries int64
	// GivenUp counts the events that it has given up on since it last delivered one. A run of those is a problem.
	GivenUp int64
	// Busy is the number of calls under way, out of Concurrency.
	Busy, Concurrency int
	// Stuck lists the oldest events, up to ten, that have been failing for five seconds or, while Err is set, at all.
	// Failing counts all whose latest attempt failed. See [Dispatcher.DeadLetter].
	Stuck   []StuckEvent
	Failing int
	// Diagnosis is what else an operator should know. A sink adds to it by being a [producer.Diagnoser].
	Diagnosis producer.Diagnosis

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Status lists the sinks by name. It does not block on any store or destination.
func (d *Dispatcher) Status() []Status {
	statuses := make([]Status, len(d.followers))
	for i, f := range d.followers {
		window, c := f.window.state(), &f.counts
		unread := max(f.unread.Load()-int64(window.ahead), 0)
		statuses[i] = Status{
			Name: f.name, Hold: d.holds.Get(f.name), LagEvents: int64(window.open) + unread,
			Delivered: c.delivered.Load(), DeadLetters: c.deadLetters.Load(), Skipped: c.skipped.Load(),
			Retries: c.retries.Load(), Busy: int(c.busy.Load()), Concurrency: f.Concurrency,
		}
		statuses[i].Err = f.health.current().err
		statuses[i].LagUnknown = f.health.cannotRead()
		f.diagnose(&statuses[i])
		if statuses[i].Err == nil {
			statuses[i].Stuck, statuses[i].Failing = f.window.stuck(gracePeriod)
		} else {
			statuses[i].Stuck, statuses[i].Failing = f.window.stuck(0)
		}
		if !window.oldest.IsZero() {
			statuses[i].LagAge = max(time.Since(window.oldest), 0)
		}
	}
	return statuses
}

func (f *follower) diagnose(status *Status) {
	run, cause := f.health.abandonedInARow()
	status.GivenUp, status.Diagnosis = int64(run), findings.Of(f.Sink)
	status.Diagnosis.Problems = findings.AppendGivingUp(status.Diagnosis.Problems, status.GivenUp, status.Delivered, cause)
}

type counts struct{ delivered, deadLetters, skipped, retries, busy atomic.Int64 }

// warnPeriod spaces out the warnings about a sink that keeps failing.
const warnPeriod = time.Minute

// health is whether a sink is waiting out a failure that has no set end.
type health struct {
	mu          sync.Mutex
	stuck, read errorSpan
	warned      time.Time
	// abandoned counts the events that were given up since the last delivery, and lastCause is why the latest was.
	abandoned int
	lastCause error
}

type errorSpan struct {
	err           error
	since, latest time.Time
}

func (f *errorSpan) set(err error) {
	f.latest = time.Now()
	if f.err == nil {
		f.since = f.latest
	}
	f.err = err
}

// noteStuck reports whether the failure is worth a warning.
func (h *health) noteStuck(err error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.stuck.set(err)
	return h.mayWarn()
}

// noteStore records the result of reading the store, and reports whether it is worth a warning.
func (h *health) noteStore(err error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.read.set(err)
	return err != nil && h.mayWarn()
}

func (h *health) cannotRead() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.read.err != nil
}

func (h *health) mayWarn() bool {
	if !h.warned.IsZero() && time.Since(h.warned) < warnPeriod {
		return false
	}
	h.warned = time.Now()
	return true
}

func (h *health) noteAbandoned(cause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.abandoned++
	h.lastCause = cause
}

func (h *health) abandonedInARow() (count int, lastCause error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.abandoned, h.lastCause
}

// noteProgress returns how long the sink had been stuck.
func (h *health) noteProgress(delivered bool) (stuckFor time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if delivered {
		h.abandoned = 0
	}
	if h.stuck.err != nil {
		h.stuck.err, stuckFor = nil, time.Since(h.stuck.since)
	}
	return stuckFor
}

func (h *health) current() errorSpan {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stuck.err != nil {
		return h.stuck
	}
	return h.read
}
