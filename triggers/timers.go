package triggers

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/keyed"
	"github.com/triggerd/triggerd/internal/retry"
)

// timersPerRound bounds how long messages wait for their turn when many timers are due together.
const timersPerRound = 4096

// timerTrouble remembers the last timer that failed, for as long as it keeps failing.
type timerTrouble struct {
	failedKey string
	failedDue int64
	err       error
	backoff   *retry.Backoff
}

// fireTimers calls the trigger for timers that are due, and returns when the next one will be, or zero if only a
// message or the stream catching up can bring one. The caller has the turn.
func (k *keeper) fireTimers(ctx, timing context.Context, c *timerTrouble) (next int64) {
	if timing.Err() != nil {
		return 0
	}
	now := time.Now().UnixNano()
	var retryAt int64
	for range timersPerRound {
		var key string
		if key, next = k.nextTimer(now); next == 0 || next > now || k.pending.full() {
			break
		}
		state, _ := k.table.Get(key)
		if err := k.fireTimer(ctx, key, state); err != nil {
			if retryAt == 0 {
				retryAt = k.noteTimerFailure(c, key, state, err)
			}
			k.table.Postpone(key, retryAt)
		}
	}
	if state, _ := k.table.Get(c.failedKey); state.Timer != c.failedDue {
		*c = timerTrouble{}
	}
	return next
}

// nextTimer returns the earliest timer, leaving out any that is due but waits for the stream to catch up.
func (k *keeper) nextTimer(now int64) (key string, at int64) {
	key, at = k.table.NextTimer(keyed.Wall)
	gatedKey, gatedAt := k.table.NextTimer(keyed.CaughtUp)
	switch {
	case gatedAt == 0, at != 0 && at <= gatedAt:
		return key, at
	case gatedAt <= now && k.stream != nil && !k.stream.progress.reached(gatedAt, k.wake):
		return key, at
	}
	return gatedKey, gatedAt
}

func (k *keeper) fireTimer(ctx context.Context, key string, state keyed.State) error {
	call := k.newCall(nil)
	defer call.release()
	timer := Timer{Key: key, Due: time.Unix(0, state.Timer), AfterCatchUp: state.Kind == keyed.CaughtUp}
	call.Save(key, State{Value: state.Value})
	if err := contain.Call(func() error { return k.trigger.HandleTimer(ctx, call, timer) }); err != nil {
		return err
	}
	if !k.accept(call, k.ownOrigin(call, key)) {
		k.table.Put(key, keyed.State{Value: state.Value}) // the timer is spent even so
	}
	return nil
}

func (k *keeper) noteTimerFailure(c *timerTrouble, key string, state keyed.State, err error) (retryAt int64) {
	k.log.Error("a timer failed and will be tried again", "key", fmt.Sprintf("%.100s", key), contain.Attr(err))
	if c.backoff == nil {
		c.backoff = retry.New(firstRestart, lastRestart)
	}
	c.failedKey, c.failedDue, c.err = key, state.Timer, fmt.Errorf("the timer of key %.100q: %w", key, err)
	return time.Now().Add(c.backoff.NextBackOff()).UnixNano()
}

// ownOrigin attributes the rows of a call that has no message. They commit with the state that caused them, so their
// identity need only be unique.
func (k *keeper) ownOrigin(call *Call, key string) origin {
	from := origin{stream: call.Stream, trigger: k.name, key: []byte(key)}
	born, number := k.table.NextOccasion()
	from.messageID = "timer/" + strconv.FormatUint(born, 36) + "/" + strconv.FormatUint(number, 10)
	return from
}
