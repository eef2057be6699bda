package subscriber

import (
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	prefetchLength = 32
	// passesBeforePrefetch is how many messages in a row a subscriber must pass with no Seq bound before it prefetches.
	// Bind ends a prefetch, so one that binds often would pay for starting them and gain nothing.
	passesBeforePrefetch = 4
	// prefetchIfFasterThan bounds the time between two takes under the lock. For a slower subscriber the lock is a small
	// part of its work, and prefetching would only delay its verdicts.
	prefetchIfFasterThan = time.Millisecond
)

// A prefetch is a copy of the front of a subscriber's queue, from which Poll takes messages without the set's lock.
// Subscribers that pass over a backlog would otherwise contend for that lock at every message.
//
// While a prefetch is open, the subscriber's queue and held message are out of date: they do not show what has been
// taken. Code that reads them must first call endPrefetch, which catches them up.
type prefetch struct {
	// Poll and endPrefetch can run at once, but never touch the same slot. Each owns only the slots that it has
	// subtracted from untaken.
	messages [prefetchLength]*producer.Message
	untaken  atomic.Int32
	open     bool // the set's lock guards it
}

// take needs no lock. It returns nil if the prefetch is nil, is used up, or has been ended.
func (p *prefetch) take() *producer.Message {
	if p == nil {
		return nil
	}
	n := p.untaken.Load()
	if n == 0 || !p.untaken.CompareAndSwap(n, n-1) {
		return nil
	}
	m := p.messages[prefetchLength-n]
	p.messages[prefetchLength-n] = nil
	return m
}

// countUnboundPass updates unboundPasses for the pass that Poll is about to make.
func (s *Subscriber) countUnboundPass() {
	if s.held.message == nil || s.heldAck != nil {
		s.unboundPasses = 0
	} else {
		s.unboundPasses = min(s.unboundPasses+1, passesBeforePrefetch)
	}
}

// shouldPrefetch is false while Deliver waits for this subscriber's queue, because takes from a prefetch would not wake
// it.
func (s *Subscriber) shouldPrefetch(sincePreviousTake time.Duration) bool {
	return s.unboundPasses == passesBeforePrefetch && sincePreviousTake < prefetchIfFasterThan &&
		s.queue.Len() >= prefetchLength && s.set.blockedBy != s
}

// startPrefetch may be called only by Poll, just after it has taken a message, so no Seq is bound to the held one.
func (s *Subscriber) startPrefetch() {
	if s.prefetch == nil {
		s.prefetch = new(prefetch)
	}
	for i := range s.prefetch.messages {
		s.prefetch.messages[i] = s.queue.At(i).message
	}
	s.prefetch.open = true
	s.prefetch.untaken.Store(prefetchLength)
	s.set.prefetching++
}

// endPrefetch closes an open prefetch. For each message that was taken from it, it does what Poll would have done under
// the lock: it passes the held message, and holds the next.
func (s *Subscriber) endPrefetch() {
	if s.prefetch == nil || !s.prefetch.open {
		return
	}
	s.prefetch.open = false
	s.set.prefetching--
	taken := prefetchLength - s.prefetch.untaken.Swap(0)
	clear(s.prefetch.messages[taken:])
	for range taken {
		s.pass()
		s.held = s.queue.Pop()
	}
	if taken > 0 {
		// The real time of the last take is unknown. Erring late can only delay an eviction, never cause one.
		s.lastTake = s.set.now()
	}
}

// lockAndEndPrefetch takes the set's lock, and brings the queue and the held message up to date. That can give
// verdicts, so the caller must release the lock with settleAndUnlock.
func (s *Subscriber) lockAndEndPrefetch() {
	s.set.mu.Lock()
	s.endPrefetch()
}

// endPrefetches brings every subscriber up to date. It settles their passes at once, since its callers go on to read
// the lanes or to freeze the set, which would drop them.
func (set *Set) endPrefetches() {
	for s := range set.subscribers {
		if set.prefetching == 0 {
			break
		}
		s.endPrefetch()
	}
	set.settle()
}
