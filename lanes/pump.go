package lanes

import (
	"context"

	"github.com/triggerd/triggerd/producer"
)

// Pump calls advance with one lane's settled prefix at a time, taking the lanes in turn and never waiting to fill a
// batch. The batch is valid only during the call. Pump must be called once.
//
// It returns advance's first error, after which nothing more is advanced; or ctx's error; or nil once the set is
// closed and every settled prefix has been advanced.
func (s *Set) Pump(ctx context.Context, advance func(batch []producer.Settled) error) error {
	var batch []producer.Settled
	for ctx.Err() == nil {
		var bytes int
		var closed bool
		if batch, bytes, closed = s.takePrefix(batch[:0]); len(batch) > 0 {
			if err := advance(batch); err != nil {
				return err
			}
			s.release(Load{Messages: len(batch), Bytes: bytes})
			clear(batch)
			continue
		}
		if closed {
			return nil
		}
		select {
		case <-s.work:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Close tells Pump to return once it has flushed what is settled. Entries that still lack a verdict, and those behind
// them, are never advanced.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.wakePump()
}

func (s *Set) wakePump() {
	select {
	case s.work <- struct{}{}:
	default:
	}
}

func (s *Set) takePrefix(batch []producer.Settled) (_ []producer.Settled, bytes int, closed bool) {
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
		// Entries share allocations, so a neighbour could keep these messages alive.
		clear(e.Messages)
		*e = Entry{}
	}
	if l.head == nil {
		delete(s.lanes, l.name)
	}
	return batch, bytes, s.closed
}

func (s *Set) release(advanced Load) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.load.Messages -= advanced.Messages
	s.load.Bytes -= advanced.Bytes
	if s.load.Messages <= s.low.Messages && s.load.Bytes <= s.low.Bytes {
		s.full = false
	}
	if s.loadFell != nil {
		close(s.loadFell)
		s.loadFell = nil
	}
}
