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

// These bound how long messages, the commit and a shutdown wait when many timers are due together.
const (
	timersPerRound = 4096
	roundLength    = 100 * time.Millisecond
)

// timerTrouble remembers the timers that have failed, until each has fired or been changed.
type timerTrouble struct {
	failed  map[string]timerFailure // by key
	err     error                   // of one of them
	backoff *retry.Backoff
}

type timerFailure struct {
	due int64
	err error
}

// review forgets the failures that are over, as far as the first that is not.
func (c *timerTrouble) review(table *keyed.Table) {
	for key, failure := range c.failed {
		if state, _ := table.Get(key); state.Timer == failure.due {
			c.err = fmt.Errorf("the timer of key %.100q: %w", key, failure.err)
			return
		}
		delete(c.failed, key)
	}
	*c = timerTrouble{}
}

// fireTimers calls the trigger for timers that are due, and returns when the next one will be, or zero if only a
// message or the stream catching up can bring one. The caller has the turn.
func (k *keeper) fireTimers(ctx, timing context.Context, c *timerTrouble) (next int64) {
	if timing.Err() != nil {
		return 0
	}
	began := time.Now()
	now := began.UnixNano()
	calling, cancel := ctx, func() {}
	var retryAt int64
	for fired := range timersPerRound {
		var key string
		if key, next = k.nextTimer(now); next == 0 || next > now || k.pending.full() || time.Since(began) >= roundLength {
			break
		}
		if fired == 0 { // one deadline serves the whole round, and most rounds need none
			calling, cancel = context.WithTimeout(ctx, roundLength+k.runner.config.Broker.AckTimeout)
		}
		state, _ := k.table.Get(key)
		if err := k.fireTimer(calling, key, state); err != nil {
			if retryAt == 0 {
				retryAt = k.noteTimerFailure(c, key, err)
			}
			c.failed[key] = timerFailure{state.Timer, err}
			k.table.Postpone(key, retryAt)
		}
	}
	cancel()
	c.review(k.table)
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

func (k *keeper) noteTimerFailure(c *timerTrouble, key string, err error) (retryAt int64) {
	k.log.Error("a timer failed and will be tried again", "key", fmt.Sprintf("%.100s", key), contain.Attr(err))
	if c.backoff == nil {
		c.backoff, c.failed = retry.New(firstRestart, lastRestart), map[string]timerFailure{}
	}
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
