// Package lanes tracks a stream's outstanding messages, counts the verdicts on each, and pumps every lane's settled
// prefix to the producer. Package broker drives it; programs that embed triggerd do not need it.
package lanes

import (
	"context"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/producer"
)

// A Set is the lanes of one stream. It is safe for concurrent use, and only Pump and the Wait methods block.
type Set struct {
	high, low Load

	mu       sync.Mutex
	lanes    map[string]*lane
	ready    fifo.Queue[*lane] // lanes with a settled head, in the order they became so
	load     Load
	full     bool // set at the high watermark, cleared at the low one
	closed   bool
	work     chan struct{} // wakes the pump
	loadFell chan struct{} // closed when the load next falls; nil while nobody waits
}

// A Load is an amount of outstanding messages: added, and not yet advanced.
type Load struct {
	Messages int
	Bytes    int
}

// An Entry is one outstanding message, or several in a row of one lane that share their outcome. The caller fills in
// the exported fields before [Set.Add], and from then on uses only the entry's address.
type Entry struct {
	// Messages is not empty. The set clears it as they are advanced.
	Messages []*producer.Message
	// Outcome holds the verdicts that are already known.
	Outcome producer.Outcome
	// Owed is the number of verdicts still to come.
	Awaited int

	size int
	lane *lane
	next *Entry
}

// A Verdict is one subscriber's answer on one entry.
type Verdict struct {
	_ [0]func() // not comparable, so that fields of any type can be added

	Entry *Entry
	// Outcome has exactly one count, set to one.
	Outcome producer.Outcome
}

type lane struct {
	name       string
	head, tail *Entry
	length     int
	ready      bool
}

// NewSet returns an empty set that is full from the moment either part of its load reaches high until both have
// fallen to low.
func NewSet(high, low Load) *Set {
	return &Set{high: high, low: low, lanes: map[string]*lane{}, work: make(chan struct{}, 1)}
}

// Add appends entries to their messages' lanes, in order.
func (s *Set) Add(entries []*Entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var l *lane
	for _, e := range entries {
		if name := e.Messages[0].Lane; l == nil || l.name != name {
			l = s.laneNamed(name)
		}
		e.lane = l
		for _, m := range e.Messages {
			e.size += m.Size()
		}
		if l.tail == nil {
			l.head = e
		} else {
			l.tail.next = e
		}
		l.tail = e
		l.length += len(e.Messages)
		s.load.Messages += len(e.Messages)
		s.load.Bytes += e.size
		s.noteIfReady(l)
	}
	s.full = s.full || s.load.Messages >= s.high.Messages || s.load.Bytes >= s.high.Bytes
}

func (s *Set) laneNamed(name string) *lane {
	l := s.lanes[name]
	if l == nil {
		l = &lane{name: name}
		s.lanes[name] = l
	}
	return l
}

// Settle counts verdicts, all at once as far as the pump can tell. An entry must get exactly as many as it is owed.
func (s *Set) Settle(verdicts []Verdict) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range verdicts {
		e := v.Entry
		if e.Outcome.Rejected == 0 {
			e.Outcome.Reason = v.Outcome.Reason
		}
		e.Outcome.Acked += v.Outcome.Acked
		e.Outcome.Failed += v.Outcome.Failed
		e.Outcome.Rejected += v.Outcome.Rejected
		if e.Awaited--; e.Awaited == 0 {
			s.noteIfReady(e.lane)
		}
	}
}

func (s *Set) noteIfReady(l *lane) {
	if !l.ready && l.head.Awaited == 0 {
		l.ready = true
		s.ready.Push(l)
		s.wakePump()
	}
}

// Outstanding returns the load, and the earliest time among the messages at the head of a lane, which is zero if
// there are none.
func (s *Set) Outstanding() (load Load, oldest time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.lanes {
		if published := l.head.Messages[0].Time; !published.IsZero() && (oldest.IsZero() || published.Before(oldest)) {
			oldest = published
		}
	}
	return s.load, oldest
}

// A Head is the first entry of a lane.
type Head struct {
	_ [0]func() // not comparable, so that fields of any type can be added

	// Entry is only to be compared.
	Entry   *Entry
	Message *producer.Message
	// Length counts the lane's messages, this one included.
	Length int
}

// Heads returns those of all lanes, in no order.
func (s *Set) Heads() []Head {
	s.mu.Lock()
	defer s.mu.Unlock()
	heads := make([]Head, 0, len(s.lanes))
	for _, l := range s.lanes {
		heads = append(heads, Head{Entry: l.head, Message: l.head.Messages[0], Length: l.length})
	}
	return heads
}

// WaitForRoom blocks while the set is full.
func (s *Set) WaitForRoom(ctx context.Context) error {
	return s.waitUntil(ctx, func() bool { return !s.full })
}

// WaitUntilEmpty blocks until every entry has been advanced.
func (s *Set) WaitUntilEmpty(ctx context.Context) error {
	return s.waitUntil(ctx, func() bool { return s.load.Messages == 0 })
}

func (s *Set) waitUntil(ctx context.Context, met func() bool) error {
	for {
		s.mu.Lock()
		if met() {
			s.mu.Unlock()
			return nil
		}
		if s.loadFell == nil {
			s.loadFell = make(chan struct{})
		}
		loadFell := s.loadFell
		s.mu.Unlock()

		select {
		case <-loadFell:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
