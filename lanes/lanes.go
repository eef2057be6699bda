// Package lanes holds a stream's messages from their fan-out until the broker may be told about them, and keeps the
// order in which it must be told. A broker.Manager drives it, so a program that uses one does not need this package.
//
// A lane is a sequence of messages that the broker can only acknowledge in order, such as a Kafka partition. A message
// goes through three states:
//
//   - Outstanding: [Set.Add] has put it at the end of its lane, with the number of verdicts that it awaits.
//   - Settled: [Set.Settle] has counted the last of them. It still waits for the messages before it in its lane.
//   - Advanced: [Set.Pump] has handed it to the producer, which commits it, dead-letters it or has it redelivered.
//
// No lane waits for another. Until they are advanced, messages count towards the set's [Load]. When that reaches a high
// watermark the set is full, and the poll loop waits in [Set.WaitForRoom].
//
// A set has one lock, which is the last in the order: a subscriber.Set calls Add and Settle while it holds its own.
// No other lock is taken under it, and Pump does not hold it while it calls the producer.
package lanes

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/producer"
)

// A Set is the lanes of one stream. It is safe for concurrent use, and only Pump and the Wait methods block.
type Set struct {
	options SetOptions

	mu       sync.Mutex
	lanes    map[string]*lane
	ready    fifo.Queue[*lane] // lanes with a settled head, in the order they became so
	load     Load
	full     bool // set at the high watermark, cleared at the low one
	closed   bool
	work     chan struct{} // wakes the pump
	loadFell chan struct{} // closed when the load next falls; nil while nobody waits
}

// SetOptions configure a [Set].
type SetOptions struct {
	_ [0]func() // not comparable, so that fields of any type can be added

	// High and Low are the watermarks, and are required. The set is full from the moment either part of its load reaches
	// High until both parts have fallen to Low.
	High, Low Load
	// Share, if set, lowers both marks to what it allows at the time.
	Share *budget.Share
}

// messageOverhead is about what a message takes beside its content, with its entry and its place in a queue.
const messageOverhead = 256

// memory returns the bytes that a load takes. It leaves room for a caller to double the result.
func (l Load) memory() int {
	const most = math.MaxInt / 8
	return min(l.Bytes, most) + min(l.Messages, most/messageOverhead)*messageOverhead
}

// A Load is an amount of messages that have been added and not yet advanced.
type Load struct {
	Messages int
	Bytes    int
}

// An Entry is one message, or several in a row of one lane that share their outcome. The caller fills in the exported
// fields before [Set.Add]. From then on the set owns them, and the caller uses only the entry's address.
type Entry struct {
	// Messages must not be empty. The set clears its elements when they are advanced.
	Messages []*producer.Message
	// Outcome holds the verdicts that are already known.
	Outcome producer.Outcome
	// Awaited is the number of verdicts still to come. With none, the entry is settled as soon as it is added.
	Awaited int
	// Retained is the bytes that stay in memory with the messages beside their own, and count towards the load.
	Retained int

	size int // of the messages, in bytes
	lane *lane
	next *Entry
}

// Count adds a verdict to the outcome of an entry that has yet to be added to a set.
func (e *Entry) Count(verdict producer.Outcome) {
	if e.Outcome.Rejected == 0 {
		e.Outcome.Reason = verdict.Reason
	}
	e.Outcome.Acked += verdict.Acked
	e.Outcome.Failed += verdict.Failed
	e.Outcome.Rejected += verdict.Rejected
}

// A Verdict is one subscriber's answer on one entry.
type Verdict struct {
	_ [0]func() // not comparable, so that fields of any type can be added

	Entry *Entry
	// Outcome is added to the entry's. Its Reason is kept only if it is the entry's first rejection.
	Outcome producer.Outcome
}

// A lane is a linked list of entries, oldest first. It is deleted when it empties, since some brokers have a lane for
// each key.
type lane struct {
	name       string
	head, tail *Entry
	length     int  // in messages
	ready      bool // whether it is in the set's ready queue
}

// NewSet returns an empty set.
func NewSet(options SetOptions) *Set {
	return &Set{options: options, lanes: map[string]*lane{}, work: make(chan struct{}, 1)}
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
		e.lane, e.size = l, e.Retained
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
	s.updateFull()
}

// updateFull follows each change of the load. The caller holds the lock.
func (s *Set) updateFull() {
	high, low := s.options.High, s.options.Low
	held, most := s.load.memory(), high.memory()
	limit := s.options.Share.Limit(held, most)
	switch {
	case s.load.Messages >= high.Messages, s.load.Bytes >= high.Bytes, held >= limit:
		s.full = true
	case s.load.Messages <= low.Messages && s.load.Bytes <= low.Bytes && (limit == most || held <= limit-limit/4):
		s.full = false
	}
}

func (s *Set) laneNamed(name string) *lane {
	l := s.lanes[name]
	if l == nil {
		l = &lane{name: name}
		s.lanes[name] = l
	}
	return l
}

// Settle counts verdicts, and settles each entry that has had its last. Pump sees the effect of all of them at once. An
// entry must get exactly as many verdicts as it awaits.
func (s *Set) Settle(verdicts []Verdict) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range verdicts {
		e := v.Entry
		e.Count(v.Outcome)
		e.Awaited--
		if e.Awaited == 0 {
			s.noteIfReady(e.lane)
		}
	}
}

// noteIfReady queues a lane for the pump if its head is settled. The caller holds the lock.
func (s *Set) noteIfReady(l *lane) {
	if !l.ready && l.head.Awaited == 0 {
		l.ready = true
		s.ready.Push(l)
		chans.Signal(s.work)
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

	// Entry may be compared with others, but its fields must not be read.
	Entry   *Entry
	Message *producer.Message
	// Length counts the lane's messages, this one included.
	Length int
}

// Heads returns the head of every lane, in no particular order.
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

// waitUntil calls met, under the lock, each time the load falls.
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

		if err := chans.Receive(ctx, loadFell); err != nil {
			return err
		}
	}
}
