package state

import (
	"cmp"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// Now returns the time that the shard's timers go by. It leaves out a step of the wall clock until the keys have been
// adjusted to it, so no call or timer ever compares a time from before the step with one from after it.
func (t *Timers) Now() clock.Reading { return t.shared.Clock.Read(t.ClockOffset()) }

// ClockOffset returns the sum of the clock's steps that Now includes.
func (t *Timers) ClockOffset() time.Duration { return time.Duration(t.clockOffset.Load()) }

func (t *Timers) isBehindClock() bool { return t.ClockOffset() != t.shared.Clock.Offset() }

// followClock adjusts every key to the steps of the clock since the last call.
func (t *Timers) followClock(tx *Txn) {
	if !t.isBehindClock() {
		return
	}
	adjust := t.config.Options.AdjustToClock
	if adjust == nil {
		adjust = moveTimerAfterCatchUp
	}
	var failure error
	// If the table has been dropped, there is nothing to adjust.
	_ = t.shard.withTable(tx, func() {
		offset := t.shared.Clock.Offset()
		step := offset - t.ClockOffset()
		t.clockOffset.Store(int64(offset))
		now := t.Now().Wall
		tx.table.Rewrite(func(kept keyed.State) keyed.State {
			err := contain.Call(func() error {
				kept = adjust(entryOf(kept), step, now).toKeyed()
				return nil
			})
			failure = cmp.Or(failure, err)
			return kept
		})
	})
	if failure != nil {
		t.config.Logger.Error("some keys could not be adjusted to the clock", contain.Attr(failure))
	}
}

func moveTimerAfterCatchUp(entry Entry, step time.Duration, _ time.Time) Entry {
	if entry.AfterCatchUp && !entry.Timer.IsZero() {
		entry.Timer = entry.Timer.Add(step)
	}
	return entry
}
