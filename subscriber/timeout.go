package subscriber

import (
	"context"
	"time"
)

const (
	// countPassesEvery bounds how long a subscriber that stops in the middle of a prefetch holds back what it has passed.
	countPassesEvery = time.Second
	minTimeoutScan   = 10 * time.Millisecond
)

// Run does the set's periodic work until ctx ends. It looks for subscribers that have exceeded the ack timeout, every
// tenth of that timeout, and once a second counts the passes of those that are working through a backlog.
func (set *Set) Run(ctx context.Context) {
	timeouts := time.NewTicker(max(set.options.AckTimeout/10, minTimeoutScan))
	defer timeouts.Stop()
	passes := time.NewTicker(countPassesEvery)
	defer passes.Stop()
	for {
		select {
		case <-timeouts.C:
			set.noteSuspension()
			set.mu.Lock()
			set.evictOverdue()
			set.settleAndUnlock()
		case <-passes.C:
			set.mu.Lock()
			set.endPrefetches()
			set.settleAndUnlock()
		case <-ctx.Done():
			return
		}
	}
}

// noteSuspension restarts every deadline if the host cannot store anything just now. It takes the lock.
func (set *Set) noteSuspension() {
	if !set.options.Suspended() {
		return
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	set.suspendedAt = set.now()
}

// evictOverdue evicts the subscribers that have exceeded the ack timeout. Since it visits them all, it also frees the
// queues of those that have nothing to do.
func (set *Set) evictOverdue() {
	if set.state >= frozen {
		return
	}
	set.endPrefetches()
	now := set.now()
	for s := range set.subscribers {
		queuedAt, busy := s.oldestUnfinished()
		since := max(queuedAt, set.suspendedAt)
		switch {
		case !busy:
			s.queue.Trim()
			s.pendingAcks.Trim()
		case set.tracked && now-since >= set.options.AckTimeout:
			set.evict(s, ErrAckTimeout)
		case set.state == ended && now-max(since, s.lastTake) >= set.options.AckTimeout:
			// The fast path has no ack timeout while messages come. After the end, though, a subscriber that takes nothing
			// would keep the source open for ever.
			set.evict(s, ErrAckTimeout)
		}
	}
}

// evict fails every message on which s has yet to give a verdict, including those that only await a confirmation.
// Unless its subscription has already ended, s gets err and no more messages.
func (set *Set) evict(s *Subscriber, err error) {
	if s.err == nil {
		s.end(err)
		if !s.membership.Durable {
			set.members.stopCounting(s.membership)
		}
	}
	for s.pendingAcks.Len() > 0 {
		set.finish(s.pendingAcks.Front(), failed)
	}
}

// oldestUnfinished returns when the oldest message that lacks this subscriber's verdict was queued, if there is one.
func (s *Subscriber) oldestUnfinished() (queuedAt time.Duration, ok bool) {
	if s.pendingAcks.Len() > 0 {
		return s.pendingAcks.Front().queuedAt, true
	}
	return s.oldestUnpassed()
}

// oldestUnpassed is oldestUnfinished without the messages that only await a confirmation.
func (s *Subscriber) oldestUnpassed() (queuedAt time.Duration, ok bool) {
	switch {
	case s.held.message != nil:
		return s.held.queuedAt, true
	case s.queue.Len() > 0:
		return s.queue.Front().queuedAt, true
	}
	return 0, false
}
