package triggers

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

const (
	maxValueBytes = 64 << 20
	// earlyTimersShownFor is how long the firing of a timer ahead of its stream stays among the status's warnings.
	earlyTimersShownFor = time.Hour
	earlyTimersFinding  = "early timers"
)

// The keeper's methods in this file need the turn and the lock.

func (k *keeper) checkLimits(writes []write) error {
	for _, w := range writes {
		if len(w.state.Value) > maxValueBytes {
			return fmt.Errorf("the state of key %.100q would pass the limit of %s", w.key, sizeText(maxValueBytes))
		}
	}
	if k.keysWithoutRoom(writes) == 0 {
		return nil
	}
	if time.Since(k.warned) >= time.Minute {
		k.warned = time.Now()
		k.instance.worker.log().Error("the trigger is at its limit of keys, so messages for new ones become dead letters",
			"max_keys", k.options.MaxKeys)
	}
	return fmt.Errorf("the trigger is at its limit of %d keys", k.options.MaxKeys)
}

// freeKeys returns how many more keys fit, which is negative if there are too many. Keys that are set aside do not
// count, up to as many as the limit, since only a backlog keeps them.
func (k *keeper) freeKeys() int {
	return k.options.MaxKeys - (k.table.Len() - min(k.table.CountSetAside(), k.options.MaxKeys))
}

// keysWithoutRoom returns how many keys the writes add, or zero if those fit.
func (k *keeper) keysWithoutRoom(writes []write) (added int) {
	if len(writes) <= k.freeKeys() {
		return 0
	}
	for _, w := range writes {
		if _, exists := k.table.Get(w.key); exists && w.deleted {
			added--
		} else if !exists && !w.deleted {
			added++
		}
	}
	if added <= max(k.freeKeys(), 0) {
		return 0
	}
	return added
}

// putWithRoom is put, except that overdue timers make way for the message's new keys. The call is then made afresh,
// since those timers may have changed what it read.
func (k *keeper) putWithRoom(ctx context.Context, call *Call, d *delivery) error {
	if err := k.put(ctx, call, d); err != nil || k.options.MayFireEarly == nil {
		return err
	}
	needed := k.keysWithoutRoom(call.writes)
	if needed == 0 {
		return nil
	}
	if _, found := k.mostOverdue(k.now().Wall); !found {
		return nil
	}
	call.release()
	if err := k.makeRoom(ctx, needed); err != nil {
		return err
	}
	return k.put(ctx, k.newCall(d), d)
}

// makeRoom fires or sets aside overdue timers, the most overdue first, until that many keys fit or none is left.
func (k *keeper) makeRoom(ctx context.Context, needed int) error {
	now := k.now()
	for fired := 0; fired < timersPerRound && k.freeKeys() < needed; {
		key, found := k.mostOverdue(now.Wall)
		if !found {
			break
		}
		kept, _ := k.table.Get(key)
		state := stateOf(kept)
		if state.AfterCatchUp && !k.hasHadEverythingBefore(now.InstantOf(state.Timer)) {
			if !k.mayFireEarly(state) {
				k.table.SetAside(key)
				continue
			}
			k.stream.warnOfEarlyTimers(k.name, k.options.MaxKeys)
		}
		fired++
		if err := k.fireTimer(ctx, key); err != nil && !isCrash(err) {
			return err
		}
	}
	return nil
}

// mostOverdue returns the key with the earliest timer that the clock has passed and that is not set aside.
func (k *keeper) mostOverdue(now time.Time) (key string, found bool) {
	key, at := k.table.NextNotSetAside(keyed.Wall)
	if gatedKey, gatedAt := k.table.NextNotSetAside(keyed.CaughtUp); gatedAt != 0 && (at == 0 || gatedAt < at) {
		key, at = gatedKey, gatedAt
	}
	return key, at != 0 && at <= now.UnixNano()
}

// mayFireEarly takes a panic for a refusal.
func (k *keeper) mayFireEarly(state State) (may bool) {
	err := contain.Call(func() error {
		may = k.options.MayFireEarly(state)
		return nil
	})
	if err != nil {
		k.instance.worker.log().Error("MayFireEarly failed, so the timer waits", contain.Attr(err))
	}
	return may
}

func (s *stream) warnOfEarlyTimers(trigger string, maxKeys int) {
	if last := s.firedEarly.Load(); last != nil && time.Since(*last) < time.Second {
		return
	}
	s.firedEarly.Store(new(time.Now()))
	s.findings.Warn(earlyTimersFinding, fmt.Sprintf("trigger %q reached its limit of %d keys while it was behind, so "+
		"overdue timers fired before it had caught up, which can split a burst; raise max_keys", trigger, maxKeys))
}

func (s *stream) expireWarningOfEarlyTimers() {
	if last := s.firedEarly.Load(); last != nil && time.Since(*last) >= earlyTimersShownFor {
		s.findings.Clear(earlyTimersFinding)
	}
}
