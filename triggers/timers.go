package triggers

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// These bound how long messages and a shutdown wait when many timers are due together.
const (
	timersPerRound = 4096
	roundLength    = 100 * time.Millisecond
)

// firing stands for the time of the next timer while a round is under way. It is before any other.
const firing = 1

// timerState is guarded by the keeper's lock.
type timerState struct {
	firing bool                    // a goroutine is firing a round
	failed map[string]timerFailure // by key, until each has fired or been changed
}

type timerFailure struct {
	due      int64
	attempts int
	err      error
}

// scheduleTimers starts a round if a timer is due, or the clock has been stepped. It returns when the next timer will
// be due, or zero if only a message, a resumption or the stream catching up can bring one; and the failure of any timer
// that waits for another try. The caller has the lock.
func (k *keeper) scheduleTimers() (next int64, failure error) {
	for key, f := range k.timers.failed {
		if state, _ := k.table.Get(key); state.Timer == f.due {
			failure = fmt.Errorf("the timer of key %.100q: %w", key, f.err)
			break
		}
		delete(k.timers.failed, key)
	}
	if k.timers.firing {
		return firing, failure
	}
	now := k.now()
	_, next = k.nextTimer(now)
	if due := next != 0 && next <= now.Wall.UnixNano(); !due && !k.isBehindClock() {
		return next, failure
	}
	k.timers.firing = true
	k.runner.tasks.Go(func() {
		k.fireTimers(k.runner.working)
		k.mu.Lock()
		defer k.mu.Unlock()
		k.timers.firing = false
		signal(k.wake)
	})
	return firing, failure
}

// fireTimers calls the trigger for one round of the timers that are due.
func (k *keeper) fireTimers(ctx context.Context) {
	if k.enter(ctx) != nil {
		return
	}
	defer k.leave()
	k.followClock()
	began := k.now()
	for range timersPerRound {
		if k.table == nil || k.pending.full() || time.Since(began.Instant) >= roundLength {
			return
		}
		key, at := k.nextTimer(began)
		if at == 0 || at > began.Wall.UnixNano() {
			return
		}
		if err := k.fireTimer(ctx, key); err != nil && !isCrash(err) {
			return
		}
	}
}

// nextTimer returns the earliest timer, leaving out any that must wait: all of them while the trigger is held or the
// runner stopping, and those that stand for "no message came" while some may be unread or parked.
func (k *keeper) nextTimer(now clock.Reading) (key string, at int64) {
	w := k.instance.worker
	if w.held.Load() || k.instance.isRetired() || k.runner.watching.Err() != nil {
		return "", 0
	}
	key, at = k.table.NextTimer(keyed.Wall)
	gatedKey, gatedAt := k.table.NextTimer(keyed.CaughtUp)
	switch {
	case gatedAt == 0, at != 0 && at <= gatedAt:
		return key, at
	case gatedAt <= now.Wall.UnixNano() && !k.hasHadEverythingBefore(now.InstantOf(time.Unix(0, gatedAt))):
		return key, at
	}
	return gatedKey, gatedAt
}

// hasHadEverythingBefore reports whether the trigger has been given every message from before an instant that has
// passed. If not, the keeper is woken when that may have changed.
func (k *keeper) hasHadEverythingBefore(instant time.Time) bool {
	if k.stream == nil {
		return true
	}
	// The stream counts a parked message as dealt with. Asking it first ensures that any such message has already made
	// the worker diverted when that is read.
	reached := k.options.WaitForParkedOnly || k.stream.progress.Reached(instant, k.options.ClockFallback, k.wake)
	return reached && !k.instance.worker.diverted.Load()
}

// fireTimer needs the turn and the lock, and lets go of the latter during the call.
func (k *keeper) fireTimer(ctx context.Context, key string) error {
	i := k.instance
	call := i.newCall(nil)
	defer call.release()
	call.table = k.table
	state, _ := k.table.Get(key)
	timer := Timer{Key: key, Due: time.Unix(0, state.Timer), AfterCatchUp: state.Kind == keyed.CaughtUp}
	call.Save(key, State{Value: state.Value})

	k.mu.Unlock()
	err := i.invoke(ctx, func(ctx context.Context) error { return k.trigger.HandleTimer(ctx, call, timer) })
	counted := isCrash(err) && i.worker.noteCrash(&i.crashes, fmt.Errorf("the timer of key %.100q: %w", key, err))
	retryAt := time.Time{}
	if isCrash(err) {
		retryAt = i.worker.restartTime()
	}
	k.mu.Lock()

	switch {
	case k.table != call.table:
		return errSetback
	case isCrash(err):
		attempts := k.noteTimerFailure(key, timerFailure{state.Timer, 0, err}, counted)
		if attempts < k.runner.config.Attempts {
			k.table.Postpone(key, k.now().WallOf(retryAt).UnixNano())
			return err
		}
		call.discard()
		call.Save(key, State{Value: state.Value})
		call.Reject(fmt.Sprintf("its timer crashed the trigger on each of %d attempts: %v", attempts, err))
	case err != nil:
		return err
	}
	if !k.accept(nil, call, k.ownOrigin(call, key)) {
		k.table.Put(key, keyed.State{Value: state.Value}) // the timer is spent even so
	}
	return nil
}

func (k *keeper) noteTimerFailure(key string, f timerFailure, counted bool) (attempts int) {
	if last := k.timers.failed[key]; last.due == f.due {
		f.attempts = last.attempts
	}
	if counted {
		f.attempts++
	}
	if k.timers.failed == nil {
		k.timers.failed = map[string]timerFailure{}
	}
	k.timers.failed[key] = f
	return f.attempts
}

// ownOrigin attributes the rows of a call that has no message. They commit with the state that caused them, so their
// identity need only be unique.
func (k *keeper) ownOrigin(call *Call, key string) origin {
	from := origin{stream: call.Stream, trigger: k.name, key: []byte(key)}
	born, number := k.table.NextOccasion()
	from.messageID = "timer/" + strconv.FormatUint(born, 36) + "/" + strconv.FormatUint(number, 10)
	return from
}
