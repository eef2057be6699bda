package state

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

const maxValueMiB = 64

// CheckLimits returns why the call's writes cannot be applied, or nil.
func (t *Txn) CheckLimits() error {
	for _, w := range t.writes {
		if len(w.entry.Value) > maxValueMiB<<20 {
			return fmt.Errorf("the state of key %.100q would pass the limit of %d MiB", w.key, maxValueMiB)
		}
	}
	if t.keysWithoutRoom() > 0 {
		return t.shard.keyLimitError()
	}
	return nil
}

// keyLimitError also logs the error, at most once a minute. It needs the call lock.
func (s *Shard) keyLimitError() error {
	limit := s.config.Options.MaxKeys
	if time.Since(s.limitLogged) >= time.Minute {
		s.limitLogged = time.Now()
		s.config.Logger.Error("the trigger is at its limit of keys, so messages for new ones become dead letters",
			"max_keys", limit)
	}
	return fmt.Errorf("the trigger is at its limit of %d keys", limit)
}

// freeKeys returns how many more keys fit, which is negative if there are too many. Keys that are set aside do not
// count, up to as many as the limit, since only a backlog keeps them.
func (t *Txn) freeKeys() int {
	limit := t.shard.config.Options.MaxKeys
	counted := t.table.Len() - min(t.table.CountSetAside(), limit)
	return limit - counted
}

// keysWithoutRoom returns how many keys the writes add, or zero if those fit.
func (t *Txn) keysWithoutRoom() (added int) {
	free := t.freeKeys()
	if len(t.writes) <= free {
		return 0
	}
	for _, w := range t.writes {
		_, exists := t.table.Get(w.key)
		if exists && w.deleted {
			added--
		} else if !exists && !w.deleted {
			added++
		}
	}
	if added <= max(free, 0) {
		return 0
	}
	return added
}

// RoomToMake returns how many keys a message's writes need, if those do not fit and MakeRoom might help. Otherwise it
// returns zero.
func (t *Timers) RoomToMake(tx *Txn) (keys int) {
	if t.config.Options.MayFireEarly == nil {
		return 0
	}
	keys = tx.keysWithoutRoom()
	if keys == 0 {
		return 0
	}
	if _, found := t.mostOverdue(tx, t.Now().Wall); !found {
		return 0
	}
	return keys
}

// MakeRoom fires overdue timers or sets them aside, the most overdue first, until that many keys fit or none is left.
// It resets tx. The message's call must then be made again, since the timers may have changed what it read.
func (t *Timers) MakeRoom(ctx context.Context, tx *Txn, keys int) error {
	tx.Reset()
	now := t.Now()
	for fired := 0; fired < maxTimersPerRound && tx.freeKeys() < keys; {
		key, found := t.mostOverdue(tx, now.Wall)
		if !found {
			break
		}
		kept, _ := tx.table.Get(key)
		entry := entryOf(kept)
		if entry.AfterCatchUp && !t.hasHadEverythingBefore(now.InstantOf(entry.Timer)) {
			if !t.mayFireEarly(entry) {
				if err := t.shard.withTable(tx, func() { tx.table.SetAside(key) }); err != nil {
					return err
				}
				continue
			}
			t.config.Stream.OnEarlyTimer(t.config.Name, t.config.Options.MaxKeys)
		}
		fired++
		if err := t.fire(ctx, tx, key); err != nil && !calls.IsCrash(err) {
			return err
		}
	}
	return nil
}

// mostOverdue returns the key with the earliest timer that the clock has passed and that is not set aside.
func (t *Timers) mostOverdue(tx *Txn, now time.Time) (key string, found bool) {
	var at int64
	err := t.shard.withTable(tx, func() {
		key, at = tx.table.NextNotSetAside(keyed.Wall)
		waitingKey, waitingAt := tx.table.NextNotSetAside(keyed.CaughtUp)
		if waitingAt != 0 && (at == 0 || waitingAt < at) {
			key, at = waitingKey, waitingAt
		}
	})
	return key, err == nil && at != 0 && at <= now.UnixNano()
}

// mayFireEarly asks the trigger, and takes a panic for a refusal.
func (t *Timers) mayFireEarly(entry Entry) (may bool) {
	err := contain.Call(func() error {
		may = t.config.Options.MayFireEarly(entry)
		return nil
	})
	if err != nil {
		t.config.Logger.Error("MayFireEarly failed, so the timer waits", contain.Attr(err))
	}
	return may
}
