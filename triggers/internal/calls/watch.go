package calls

import (
	"fmt"
	"sync/atomic"
	"time"
)

const (
	// checksToPark is how many checks in a row must find a trigger busy before it counts as slow.
	checksToPark = 8
	// quickCall is the length of a call below which parking a message would be little faster than handling it.
	quickCall = time.Millisecond
)

// Limits say how long a trigger may take.
type Limits struct {
	// SlowAfter is how long it may be busy without a break, unless its calls are quick.
	SlowAfter time.Duration
	// CallTimeout is how long one call may last before its context ends.
	CallTimeout time.Duration
}

// CheckPeriod is how often a [Watch] expects to be told about its trigger.
func (l Limits) CheckPeriod() time.Duration {
	return max(min(l.SlowAfter, l.CallTimeout)/checksToPark, time.Millisecond)
}

// A Watch is what periodic checks have seen of one trigger. It counts checks and does not read the clock, so the time
// in which the process was frozen, or the checks were skipped for an outage, makes no trigger seem slow.
//
// The zero value is ready to use. Only StuckFor may be called concurrently with the other methods.
type Watch struct {
	busyChecks            int   // in a row
	firstEdges, lastEdges int64 // Caller.edges at the first and the last of those checks
	stuckFor              atomic.Int64
}

// NoteIdle records a check that found the trigger with nothing to do.
func (w *Watch) NoteIdle() {
	if w.busyChecks > 0 {
		w.busyChecks = 0
		w.stuckFor.Store(0)
	}
}

// NoteBusy records a check that found the trigger busy, and interrupts a call that has passed its timeout. It reports
// whether the trigger is slow.
func (w *Watch) NoteBusy(caller *Caller, limits Limits) (slow bool) {
	period := limits.CheckPeriod()
	edges := caller.edges.Load()
	if w.busyChecks == 0 {
		w.firstEdges = edges
	}
	inSameCall := w.busyChecks > 0 && edges == w.lastEdges && edges%2 == 1
	if inSameCall {
		w.stuckFor.Add(int64(period))
	} else {
		w.stuckFor.Store(0)
	}
	if w.StuckFor() >= limits.CallTimeout {
		caller.cancelCall(fmt.Errorf("the call took longer than %v", limits.CallTimeout))
	}
	w.lastEdges = edges
	w.busyChecks++

	busyFor := time.Duration(w.busyChecks) * period
	if busyFor < limits.SlowAfter {
		return false
	}
	calls := (edges - w.firstEdges) / 2
	if time.Duration(calls)*quickCall > busyFor { // The trigger is working through a backlog at full speed.
		w.busyChecks = 1
		w.firstEdges = edges
		return false
	}
	return true
}

// StuckFor returns how long the present call has been seen to last, or zero.
func (w *Watch) StuckFor() time.Duration { return time.Duration(w.stuckFor.Load()) }
