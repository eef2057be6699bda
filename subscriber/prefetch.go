package subscriber

import (
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	prefetchLength = 32
	// runUp is how many passes in a row, with nothing bound, come before a stride. Binding ends one.
	passesBeforePrefetch = 4
	// brisk is the time between two takes under the lock below which the lock is a large part of a subscriber's work.
	prefetchIfFasterThan = time.Millisecond
)

// A stride lets a subscriber that is passing over a backlog take the front of its queue without the lock, for which all
// the subscribers would otherwise contend at every message. The queue and the held message then lag behind, so whoever
// looks at them first calls [Subscriber.endStride].
type prefetch struct {
	messages [prefetchLength]*producer.Message // a slot belongs to whoever takes it off untaken
	untaken  atomic.Int32
	open     bool // the roster's lock guards it
}

// take returns nil if the stride is used up, has been ended, or is nil.
func (t *prefetch) take() (m *producer.Message) {
	if t != nil {
		if n := t.untaken.Load(); n > 0 && t.untaken.CompareAndSwap(n, n-1) {
			m, t.messages[prefetchLength-n] = t.messages[prefetchLength-n], nil
		}
	}
	return m
}

// beginStride is for Poll alone. Nothing may be bound to the held message.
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

// endStride does what Poll would have done for each message that was taken without it. It needs the lock.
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
		s.lastTake = s.set.now() // it may have been earlier, but this expels nobody too soon
	}
}

// CountPasses counts the messages that subscribers have passed without the lock. Call it periodically, or one that
// stops in the middle of a stride would hold them back.
func (r *Set) CountPasses() {
	r.mu.Lock()
	defer r.settleAndUnlock()
	r.endPrefetches()
}

// endStrides also brings the lanes up to date.
func (r *Set) endPrefetches() {
	for s := range r.subscribers {
		if r.prefetching == 0 {
			break
		}
		s.endPrefetch()
	}
	r.settle()
}
