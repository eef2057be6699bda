package triggers

import (
	"cmp"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// stepShownFor is how long a step of the clock stays among the status's warnings.
const stepShownFor = 24 * time.Hour

// A clockStep is the report of one.
type clockStep struct {
	warning string
	noticed time.Time
}

// checkClock reports a step of the wall clock, if there has been one, and has the keepers follow it.
func (r *Runner) checkClock() {
	step := r.clock.Check()
	if step == 0 {
		return
	}
	direction := "forward"
	if step < 0 {
		direction = "back"
	}
	warning := fmt.Sprintf("the machine's clock was stepped %s by %v, and timers were adjusted; check its time service",
		direction, step.Abs().Round(100*time.Millisecond))
	r.log.Warn(warning)
	r.lastStep.Store(&clockStep{warning, time.Now()})
	for _, k := range r.keepers() {
		signal(k.wake)
	}
}

func (r *Runner) clockWarnings() []string {
	if step := r.lastStep.Load(); step != nil && time.Since(step.noticed) < stepShownFor {
		return []string{step.warning}
	}
	return nil
}

// now returns the time that the keeper's table goes by. It leaves out a step until followClock has applied it, so no
// call or timer ever compares a time from before the step with one from after it.
func (k *keeper) now() clock.Reading {
	if virtual := k.runner.virtualNow; !virtual.IsZero() {
		return clock.Reading{Wall: virtual, Instant: virtual}
	}
	return k.runner.clock.Read(time.Duration(k.clockOffset.Load()))
}

func (k *keeper) isBehindClock() bool { return k.clockOffset.Load() != int64(k.runner.clock.Offset()) }

// followClock adjusts every key to the steps since the last call. It needs the turn and the lock.
func (k *keeper) followClock() {
	offset := k.runner.clock.Offset()
	step := offset - time.Duration(k.clockOffset.Swap(int64(offset)))
	if step == 0 {
		return
	}
	adjust, now := k.options.AdjustToClock, k.now().Wall
	if adjust == nil {
		adjust = moveTimerAfterCatchUp
	}
	var failure error
	k.table.Rewrite(func(kept keyed.State) keyed.State {
		err := contain.Call(func() error {
			kept = adjust(stateOf(kept), step, now).toKeyed()
			return nil
		})
		failure = cmp.Or(failure, err)
		return kept
	})
	if failure != nil {
		k.instance.worker.log().Error("some keys could not be adjusted to the clock", contain.Attr(failure))
	}
}

func moveTimerAfterCatchUp(state State, step time.Duration, _ time.Time) State {
	if state.AfterCatchUp && !state.Timer.IsZero() {
		state.Timer = state.Timer.Add(step)
	}
	return state
}
