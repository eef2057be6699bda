package subscriber

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// makeRoom deals with the recipients whose queues are full. If one of them is still within its overflow grace, it
// returns how much of that is left, for Deliver to wait. Otherwise it evicts them all and returns zero.
func (set *Set) makeRoom(recipients []*membership, now time.Duration) (graceLeft time.Duration) {
	var overdue []*Subscriber
	for _, m := range recipients {
		s := m.receiver()
		if s == nil || s.queue.Len() < set.queueSize {
			continue
		}
		s.endPrefetch() // the queue may only look full
		if s.queue.Len() < set.queueSize {
			continue
		}
		// endPrefetch can set lastTake to a time after now, which must not lengthen a grace of zero.
		stalledSince := max(min(s.lastTake, now), s.queue.Front().queuedAt, set.suspendedAt)
		if left := stalledSince + set.options.OverflowGrace - now; left > 0 {
			set.blockedBy = s
			return left
		}
		overdue = append(overdue, s)
	}
	for _, s := range overdue {
		set.evict(s, ErrOverflow)
	}
	return 0
}

// waitForRoom returns when the full queue has room, the set has changed state, or the grace is over. It runs without
// the lock.
func (set *Set) waitForRoom(ctx context.Context, graceLeft time.Duration) error {
	timer := time.NewTimer(graceLeft)
	defer timer.Stop()
	select {
	case <-set.room:
	case <-timer.C:
		set.noteSuspension()
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// unblockDeliver wakes Deliver if it waits for the queue of s, once an eighth of that queue is free. Waking it for each
// free place would make the two goroutines take turns message by message.
func (set *Set) unblockDeliver(s *Subscriber) {
	size := set.queueSize
	if set.blockedBy == s && s.queue.Len() < size-size/8 {
		set.blockedBy = nil
		chans.Signal(set.room)
	}
}
