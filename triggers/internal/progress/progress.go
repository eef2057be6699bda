// Package progress answers one question about a stream: up to what time has everything been dealt with, and is that
// true of the whole group or of this node alone? Whatever means "nothing came" waits for the answer.
//
// The times that go in and come out have monotonic readings, so a step of the wall clock changes none of them.
package progress

import (
	"errors"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer"
)

// A Support is how well a source answers.
type Support int

const (
	// Unknown is a source that has not caught up since it was first opened, and so has yet to show.
	Unknown Support = iota
	// Full is a source that gives producer.Backlog.CaughtUpTo.
	Full
	// WhenEmpty is a source that has a backlog but gives no such time. It is known to be caught up only when it is empty.
	WhenEmpty
	// None is a source with no backlog. It is taken to be caught up when nothing is outstanding, in an outage too.
	None
)

// A Position is the answer.
type Position struct {
	// UpTo never goes back. It is zero until the stream has first caught up.
	UpTo    time.Time
	Scope   producer.Scope
	Support Support
}

// An Answer is the result of asking a source for its backlog.
type Answer struct {
	Asked   time.Time
	Backlog producer.Backlog
	// Err is errors.ErrUnsupported from a source with no backlog.
	Err error
	// Idle reports that no polled message is outstanding. It is called only for a source that cannot tell.
	Idle func() bool
}

// A Tracker holds one stream's position. It is safe for concurrent use.
type Tracker struct {
	wanted chan struct{}

	mu       sync.Mutex
	position Position
	// byClock is set while the source is working, or has ended, and waiting for it would tell nothing more.
	byClock  bool
	answered time.Time // when the latest answer came
	recovery recovery
	waiters  map[chan<- struct{}]struct{}
	awaited  time.Time // the earliest time that any of them waits for
}

// NewTracker returns the tracker of a stream that has not been opened.
func NewTracker() *Tracker {
	return &Tracker{wanted: make(chan struct{}, 1), waiters: map[chan<- struct{}]struct{}{}}
}

// Position returns what is known now.
func (t *Tracker) Position() Position {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.position
}

// Reached reports whether the stream has caught up to a time that has passed. With orClock, the clock's word is enough
// where the source cannot answer. After false, wake is signalled at the next news.
func (t *Tracker) Reached(at time.Time, orClock bool, wake chan<- struct{}) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.position.UpTo.Before(at) || orClock && t.byClock {
		return true
	}
	if len(t.waiters) == 0 || at.Before(t.awaited) {
		t.awaited = at
	}
	t.waiters[wake] = struct{}{}
	t.Want()
	return false
}

// Awaited returns the earliest time that Reached has refused since the last news, or zero.
func (t *Tracker) Awaited() time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.awaited
}

// Want asks for the source to be asked soon.
func (t *Tracker) Want() { chans.Signal(t.wanted) }

// Wanted receives after Want, and after Reached has reported false.
func (t *Tracker) Wanted() <-chan struct{} { return t.wanted }

// NoteOpen records a source that has been opened, by a call that began at the given time.
func (t *Tracker) NoteOpen(began time.Time, source producer.Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, reports := source.(producer.BacklogReporter); !reports {
		t.position.Support = None
	}
	t.answered = time.Now()
	t.interrupt(began)
	t.announce()
}

// NoteInterruption records that messages may have gone unread until the given time, as when the store is down.
func (t *Tracker) NoteInterruption(until time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.interrupt(until)
}

// NoteEnd records that the source has ended, and that all it gave was dealt with by the given time.
func (t *Tracker) NoteEnd(at time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.byClock = true
	t.advance(at)
	t.announce()
}

// NoteAnswer makes the best of what the source has said.
func (t *Tracker) NoteAnswer(a Answer) {
	upTo, support := a.interpret()
	t.mu.Lock()
	defer t.mu.Unlock()
	defer t.announce()
	t.noteIfStalled()
	t.answered = time.Now()
	if a.Err != nil && support != None {
		t.interrupt(a.Asked)
		return
	}
	if support != Unknown {
		t.position.Support = support
		t.byClock = support != Full
	}
	t.position.Scope = a.Backlog.Scope
	t.advance(upTo)
}

// interpret returns the time that the answer vouches for, if any, and what it shows of the source.
func (a Answer) interpret() (upTo time.Time, support Support) {
	b := a.Backlog
	switch {
	case errors.Is(a.Err, errors.ErrUnsupported):
		support = None
	case a.Err != nil:
		return time.Time{}, Unknown
	case !b.CaughtUpTo.IsZero():
		return instantOf(b.CaughtUpTo), Full
	case b.Messages == 0:
		return a.Asked, WhenEmpty
	case b.CaughtUp:
		support = WhenEmpty
	}
	if cannotCount := support == None || support == WhenEmpty && b.Messages < 0; cannotCount && a.Idle() {
		upTo = a.Asked
	}
	return upTo, support
}

// maxLead is how far in the future a source's time may lie, and be taken for the present.
const maxLead = time.Second

// instantOf gives a source's time a monotonic reading. It returns zero for one that lies in the future, which is left
// from before the wall clock stepped back, and would vouch for an outage that is yet to come.
func instantOf(reported time.Time) time.Time {
	now := time.Now()
	age := now.Sub(reported)
	if age < -maxLead {
		return time.Time{}
	}
	return now.Add(-max(age, 0))
}

// The methods below need the lock.

func (t *Tracker) advance(upTo time.Time) {
	if upTo.After(t.position.UpTo) {
		t.position.UpTo = upTo
	}
	if !t.position.UpTo.Before(t.recovery.goal) {
		t.recovery = recovery{}
	}
}

func (t *Tracker) announce() {
	for wake := range t.waiters {
		chans.Signal(wake)
	}
	clear(t.waiters)
	t.awaited = time.Time{}
}
