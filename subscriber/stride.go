package subscriber

import (
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	strideLength = 32
	// runUp is how many passes in a row, with nothing bound, come before a stride. Binding ends one.
	runUp = 4
	// brisk is the time between two takes under the lock below which the lock is a large part of a subscriber's work.
	brisk = time.Millisecond
)

// A stride lets a subscriber that is passing over a backlog take the front of its queue without the lock, for which all
// the subscribers would otherwise contend at every message. The queue and the held message then lag behind, so whoever
// looks at them first calls [Subscriber.endStride].
type stride struct {
	messages [strideLength]*producer.Message // a slot belongs to whoever takes it off untaken
	untaken  atomic.Int32
	open     bool // the roster's lock guards it
}

// take returns nil if the stride is used up, has been ended, or is nil.
func (t *stride) take() (m *producer.Message) {
	if t != nil {
		if n := t.untaken.Load(); n > 0 && t.untaken.CompareAndSwap(n, n-1) {
			m, t.messages[strideLength-n] = t.messages[strideLength-n], nil
		}
	}
	return m
}

// beginStride is for Poll alone. Nothing may be bound to the held message.
func (s *Subscriber) beginStride() {
	if s.stride == nil {
		s.stride = new(stride)
	}
	for i := range s.stride.messages {
		s.stride.messages[i] = s.queue.At(i).message
	}
	s.stride.open = true
	s.stride.untaken.Store(strideLength)
	s.roster.striding++
}

// endStride does what Poll would have done for each message that was taken without it. It needs the lock.
func (s *Subscriber) endStride() {
	if s.stride == nil || !s.stride.open {
		return
	}
	s.stride.open = false
	s.roster.striding--
	taken := strideLength - s.stride.untaken.Swap(0)
	clear(s.stride.messages[taken:])
	for range taken {
		s.pass()
		s.held = s.queue.Pop()
	}
	if taken > 0 {
		s.lastTake = s.roster.now() // it may have been earlier, but this expels nobody too soon
	}
}

// CountPasses counts the messages that subscribers have passed without the lock. Call it periodically, or one that
// stops in the middle of a stride would hold them back.
func (r *Roster) CountPasses() {
	r.mu.Lock()
	defer r.unlock()
	r.endStrides()
}

// endStrides also brings the lanes up to date.
func (r *Roster) endStrides() {
	for s := range r.watched {
		if r.striding == 0 {
			break
		}
		s.endStride()
	}
	r.countVerdicts()
}
