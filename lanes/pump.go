package lanes

import (
	"context"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer"
)

// Pump advances messages. It calls advance with the settled messages at the front of one lane at a time, taking the
// lanes in turn and never waiting to fill a batch. The batch is valid only during the call. Pump must be called once.
//
// It returns advance's first error, after which nothing more is advanced; or ctx's error; or nil once the set is
// closed and no lane starts with a settled message.
func (s *Set) Pump(ctx context.Context, advance func(batch []producer.Settled) error) error {
	var batch []producer.Settled
	for ctx.Err() == nil {
		var bytes int
		var closed bool
		batch, bytes, closed = s.takeSettled(batch[:0])
		if len(batch) == 0 {
			if closed {
				return nil
			}
			_ = chans.Receive(ctx, s.work) // the loop checks ctx
			continue
		}
		if err := advance(batch); err != nil {
			return err
		}
		s.reduceLoad(Load{Messages: len(batch), Bytes: bytes})
		clear(batch)
	}
	return ctx.Err()
}

// Close tells Pump to return once it has flushed what is settled. Entries that still lack a verdict, and those behind
// them, are never advanced.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	chans.Signal(s.work)
}

// takeSettled removes the settled entries from the front of the next ready lane, and appends their messages to batch.
// It reads closed under the same lock, so Pump cannot miss what was settled just before Close.
func (s *Set) takeSettled(batch []producer.Settled) (_ []producer.Settled, bytes int, closed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ready.Len() == 0 {
		return batch, 0, s.closed
	}
	l := s.ready.Pop()
	l.ready = false
	for l.head != nil && l.head.Awaited == 0 {
		e := l.head
		for _, m := range e.Messages {
			batch = append(batch, producer.Settled{Message: m, Outcome: e.Outcome})
		}
		bytes += e.size
		l.head = e.next
		l.length -= len(e.Messages)
		// Entries, and their slices of messages, are allocated in blocks. Unless these are cleared, one outstanding entry
		// would keep all the messages of its block in memory.
		clear(e.Messages)
		*e = Entry{}
	}
	if l.head == nil {
		delete(s.lanes, l.name)
	}
	return batch, bytes, s.closed
}

// reduceLoad comes after advance has returned, so that a producer which is slow to advance slows the polling too.
func (s *Set) reduceLoad(advanced Load) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.load.Messages -= advanced.Messages
	s.load.Bytes -= advanced.Bytes
	s.updateFull()
	if s.loadFell != nil {
		close(s.loadFell)
		s.loadFell = nil
	}
}
