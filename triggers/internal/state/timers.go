package state

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// Timers fire in rounds, each of which holds the call lock. These limits on a round bound how long a message or a
// shutdown waits when many timers are due together.
const (
	maxTimersPerRound = 4096
	maxRoundLength    = 100 * time.Millisecond
)

// A Timer is one that has come due. It converts to triggers.Timer.
type Timer struct {
	Key          string
	Due          time.Time
	AfterCatchUp bool
}

// Timers calls a trigger for the timers of its shard. It is safe for concurrent use.
type Timers struct {
	shared *Shared
	config *Config
	shard  *Shard

	firing   atomic.Bool // a goroutine is running a round
	failures timerFailures
	// clockOffset is the sum of the clock's steps that the table has been adjusted to. It changes under the call lock,
	// or while there is no table.
	clockOffset atomic.Int64
}

// A schedule is what the committer needs to know of the timers.
type schedule struct {
	// firing is set while a round is under way. The committer is woken at its end.
	firing bool
	// next is when the next timer is due, in nanoseconds since 1970. It is zero during a round, and if only a message, a
	// resumption or the stream catching up can make one due.
	next int64
	// failure is that of any timer which waits for another attempt.
	failure error
}

// startRoundIfDue starts a round if a timer is due, or the clock has been stepped. Only the committer calls it.
func (t *Timers) startRoundIfDue() schedule {
	s := schedule{firing: t.firing.Load()}
	now := t.Now()
	t.shard.inspect(func(table *keyed.Table) {
		s.failure = t.failures.pending(table)
		if !s.firing {
			_, s.next = t.next(table, now)
		}
	})
	due := s.next != 0 && s.next <= now.Wall.UnixNano()
	if s.firing || !due && !t.isBehindClock() {
		return s
	}
	t.firing.Store(true)
	t.shared.Tasks.Go(func(ctx context.Context) {
		t.runRound(ctx)
		t.firing.Store(false)
		t.shard.Wake()
	})
	return schedule{firing: true, failure: s.failure}
}

// runRound fires the timers that were due when it began. It may stop at any point, as the committer starts another
// round for those that are left.
func (t *Timers) runRound(ctx context.Context) {
	tx, err := t.shard.begin(ctx, nil)
	if err != nil {
		return
	}
	defer tx.End()
	t.followClock(tx)
	began := t.Now()
	for range maxTimersPerRound {
		if time.Since(began.Instant) >= maxRoundLength || t.shard.IsFull() {
			return
		}
		var key string
		var at int64
		err := t.shard.withTable(tx, func() { key, at = t.next(tx.table, began) })
		if err != nil || at == 0 || at > began.Wall.UnixNano() {
			return
		}
		if err := t.fire(ctx, tx, key); err != nil && !calls.IsCrash(err) {
			return
		}
	}
}

// next returns the earliest timer, or zero. It leaves out those that must wait: all of them while the trigger is held
// or the runner is stopping, and those that mean "no message came" while one may be unread or parked. It needs the
// shard's lock.
func (t *Timers) next(table *keyed.Table, now clock.Reading) (key string, at int64) {
	if t.config.Status.IsHeld() || t.config.Caller.IsRetired() || t.shared.Tasks.Background().Err() != nil {
		return "", 0
	}
	key, at = table.NextTimer(keyed.Wall)
	waitingKey, waitingAt := table.NextTimer(keyed.CaughtUp)
	switch {
	case waitingAt == 0, at != 0 && at <= waitingAt:
		return key, at
	case waitingAt <= now.Wall.UnixNano() && !t.hasHadEverythingBefore(now.InstantOf(time.Unix(0, waitingAt))):
		return key, at
	}
	return waitingKey, waitingAt
}

// hasHadEverythingBefore reports whether the trigger has been given every message from before an instant that has
// passed. If not, the committer is woken when that may have changed.
func (t *Timers) hasHadEverythingBefore(instant time.Time) bool {
	stream, options := t.config.Stream, &t.config.Options
	if stream == nil {
		return true
	}
	// The stream counts a parked message as dealt with, so it must be asked first. Any message that it has counted was
	// parked before that, and the trigger had left Live before then. In the other order, one could be parked in between.
	reached := options.WaitForParkedOnly || stream.Progress.Reached(instant, options.ClockFallback, t.shard.wakeups())
	return reached && t.config.Status.IsLive()
}

// fire calls the trigger for a key's timer, and applies the result. After a crash, the timer is put off until the
// trigger's restart, or becomes a dead letter if that was its last attempt.
func (t *Timers) fire(ctx context.Context, tx *Txn, key string) error {
	defer tx.Reset()
	kept, _ := tx.table.Get(key)
	timer := Timer{Key: key, Due: time.Unix(0, kept.Timer), AfterCatchUp: kept.Kind == keyed.CaughtUp}
	withoutTimer := Entry{Value: kept.Value}
	tx.Save(key, withoutTimer)
	change, err := t.config.Trigger.HandleTimer(ctx, tx, timer)
	if calls.IsCrash(err) {
		tx.Reset()
		change, err = t.handleCrash(tx, timer, err)
	}
	if err != nil {
		return err
	}
	if !tx.hasWrites() { // The call's writes were discarded. Its timer is spent even so, or it would fire for ever.
		tx.Save(key, withoutTimer)
	}
	return t.shard.withTable(tx, func() { t.shard.apply(tx, &change) })
}

// handleCrash returns the timer's dead letter, or else the crash if the timer has attempts left.
func (t *Timers) handleCrash(tx *Txn, timer Timer, crash error) (persist.Change, error) {
	restartAt, counted := t.config.Trigger.NoteCrash(timerError(timer.Key, crash))
	var attempts int
	err := t.shard.withTable(tx, func() {
		attempts = t.failures.add(timer, crash, counted)
		if attempts < t.shared.Attempts {
			tx.table.Postpone(timer.Key, t.Now().WallOf(restartAt).UnixNano())
		}
	})
	switch {
	case err != nil:
		return persist.Change{}, err
	case attempts < t.shared.Attempts:
		return persist.Change{}, crash
	}
	reason := fmt.Sprintf("its timer crashed the trigger on each of %d attempts: %v", attempts, crash)
	return t.config.Trigger.RejectTimer(tx, timer, reason), nil
}

// Next returns the earliest timer that is free to fire, in nanoseconds since 1970, or zero. Next and Fire are for a
// simulation, which calls [Committer.Restore] and has no goroutines.
func (t *Timers) Next() (key string, at int64) {
	t.shard.inspect(func(table *keyed.Table) { key, at = t.next(table, t.Now()) })
	return key, at
}

// Fire calls the trigger for a timer that Next has returned.
func (t *Timers) Fire(ctx context.Context, key string) error {
	tx, err := t.shard.begin(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.End()
	if err := t.fire(ctx, tx, key); err != nil {
		return timerError(key, err)
	}
	return nil
}

// reset forgets what belonged to a table that has been dropped. The next table's timers go by the present clock.
func (t *Timers) reset() {
	t.failures.clear()
	t.clockOffset.Store(int64(t.shared.Clock.Offset()))
}
