// Package roster is the subscribers of one stream: their seats and queues, the fan-out to them, and what each has yet
// to have confirmed. Package broker drives it, and package subscriber is what a program sees of it.
package roster

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// The errors that end a subscription. Package subscriber explains them.
var (
	ErrAckTimeout = errors.New("a message was not finished within the ack timeout")
	ErrOverflow   = errors.New("the subscriber's queue overflowed")
	ErrNotStored  = errors.New("the host could not store what the subscriber fired")
	ErrLeft       = errors.New("the subscriber has left")
)

// A Subscriber is the occupant of a seat. Package subscriber gives its contract.
type Subscriber struct {
	roster *Roster
	id     string
	ready  chan struct{} // made by the first Next
	stride *stride       // changed only by Poll, under the lock

	// The roster's lock guards the rest.
	seat      *seat
	queue     fifo.Queue[delivery]
	held      delivery           // zero while nothing is held
	bound     *claim             // the held message's claim, if anything is bound to it
	claims    fifo.Queue[*claim] // oldest first; the front one is never finished
	lastTake  time.Duration
	wake      func() // nil unless it waits for a message
	left      bool
	leftClean bool  // by Leave, which passed the held message
	noWait    bool  // leaving does not wait for the stream to stop
	warned    bool  // of a Bind with no effect
	passes    uint8 // in a row with nothing bound, up to runUp
	err       error
	interrupt context.CancelCauseFunc // set by Each
}

type delivery struct {
	message *producer.Message
	entry   *lanes.Entry  // nil on the fast path
	at      time.Duration // of the fan-out, on the roster's clock
}

// ID returns the member's ID.
func (s *Subscriber) ID() string { return s.id }

// Next passes the held message and waits for another.
func (s *Subscriber) Next(ctx context.Context) (*producer.Message, error) {
	if s.ready == nil {
		s.ready = make(chan struct{}, 1)
	}
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if m, err := s.Poll(s.signalReady); m != nil || err != nil {
			return m, err
		}
		select {
		case <-s.ready:
		case <-ctx.Done():
		}
	}
}

func (s *Subscriber) signalReady() { signal(s.ready) }

// Poll passes the held message and takes another, or else arranges for wake to be called under the lock.
func (s *Subscriber) Poll(wake func()) (*producer.Message, error) {
	if m := s.stride.take(); m != nil {
		return m, nil
	}
	r := s.roster
	r.mu.Lock()
	defer r.unlock()
	since := s.lastTake
	s.endStride()
	if s.err != nil {
		s.stride = nil
		return nil, s.err
	}
	if s.passes = min(s.passes+1, runUp); s.held.message == nil || s.bound != nil {
		s.passes = 0
	}
	if r.state < frozen {
		s.pass()
	}
	if s.queue.Len() == 0 && r.state == ended {
		s.err, s.stride = r.endErr, nil
		return nil, s.err
	}
	if r.state >= frozen || s.queue.Len() == 0 {
		s.wake, s.stride = wake, nil
		return nil, nil
	}
	s.held, s.lastTake = s.queue.Pop(), r.now()
	r.noteRoom(s)
	if s.passes == runUp && s.lastTake-since < brisk && s.queue.Len() >= strideLength && r.blocker != s {
		s.beginStride()
	} else {
		s.stride = nil
	}
	return s.held.message, nil
}

// lock takes the roster's lock, and brings the queue and the held message up to date.
func (s *Subscriber) lock() {
	s.roster.mu.Lock()
	s.endStride()
}

// Received returns when the held message was fanned out.
func (s *Subscriber) Received() time.Time {
	s.lock()
	defer s.roster.unlock()
	if s.held.message == nil {
		return time.Time{}
	}
	return s.roster.epoch.Add(s.held.at)
}

// Each pulls until something fails, and then aborts.
func (s *Subscriber) Each(ctx context.Context, handle func(context.Context, *producer.Message) error) error {
	defer s.Abort()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.roster.mu.Lock()
	s.interrupt = cancel
	s.roster.unlock()

	err := contain.Call(func() error {
		for {
			m, err := s.Next(ctx)
			if err == nil {
				err = handle(ctx, m)
			}
			if err != nil {
				return err
			}
		}
	})
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		err = context.Cause(ctx)
	}
	if errors.Is(err, ErrLeft) {
		return nil
	}
	return err
}

// Bind adds a Seq to the held message's claim.
func (s *Subscriber) Bind() Seq {
	s.lock()
	seq := s.bind()
	s.unlockAfterBind(seq)
	return seq
}

// BindReject also makes the claim's verdict a rejection.
func (s *Subscriber) BindReject(reason string) Seq {
	s.lock()
	seq := s.bind()
	if seq != 0 && s.bound.verdict.Rejected == 0 {
		s.bound.verdict = rejected(reason)
	}
	s.unlockAfterBind(seq)
	return seq
}

// unlockAfterBind warns, once, of a Bind that came after its message was passed. The broker may then be acknowledged
// before the host has stored anything. After a failure there is no such danger, as the message comes again.
func (s *Subscriber) unlockAfterBind(seq Seq) {
	passed := s.leftClean || s.err == nil && s.held.message == nil && s.seat.counted
	warn := seq == 0 && passed && !s.warned
	s.warned = s.warned || warn
	s.roster.unlock()
	if warn {
		s.roster.options.Logger.Warn(
			"bind has no effect: the subscriber holds no message; call Bind before Next or Leave", "subscriber", s.ID())
	}
}

// Reject gives that verdict on the held message at once.
func (s *Subscriber) Reject(reason string) {
	if !s.reject(reason) {
		s.roster.options.Logger.Warn("reject has no effect: no message awaits a verdict", "subscriber", s.ID())
	}
}

func (s *Subscriber) reject(reason string) bool {
	s.lock()
	defer s.roster.unlock()
	if !s.holdsEntry() {
		return false
	}
	s.release(rejected(reason))
	return true
}

// Leave passes the held message and vacates the seat.
func (s *Subscriber) Leave() { s.roster.leave(s, true) }

// Abort fails the held message and vacates the seat.
func (s *Subscriber) Abort() { s.roster.leave(s, false) }

// NeverWait has the subscriber's leaving, or its removal, return without waiting for the stream to stop.
func (s *Subscriber) NeverWait() {
	s.lock()
	defer s.roster.unlock()
	s.noWait = true
}

// The methods below need the roster's lock.

func (s *Subscriber) holdsEntry() bool { return s.held.entry != nil && s.roster.state < frozen }

func (s *Subscriber) pass() {
	if s.bound == nil {
		s.release(acked)
		return
	}
	c := s.bound
	s.held, s.bound = delivery{}, nil
	c.passed = true
	s.roster.finishIfConfirmed(c)
}

// release gives the final verdict on the held message, if there is one.
func (s *Subscriber) release(verdict producer.Outcome) {
	switch {
	case s.bound != nil:
		s.roster.finish(s.bound, verdict)
	case s.held.message != nil:
		s.roster.record(s.held.entry, verdict)
	}
	s.held, s.bound = delivery{}, nil
}

// end makes err the subscriber's last word, and fails the messages that it has not passed.
func (s *Subscriber) end(err error) {
	s.endStride()
	s.release(failed)
	for s.queue.Len() > 0 {
		s.roster.record(s.queue.Pop().entry, failed)
	}
	s.queue.Trim()
	s.err = err
	if s.interrupt != nil {
		s.interrupt(err)
	}
	s.rouse()
	s.roster.noteRoom(s)
}

func (s *Subscriber) rouse() {
	if wake := s.wake; wake != nil {
		s.wake = nil
		wake()
	}
}

// oldestOwed returns the fan-out time of the oldest message that awaits this subscriber's verdict.
func (s *Subscriber) oldestOwed() (at time.Duration, owes bool) {
	if s.claims.Len() > 0 {
		return s.claims.Front().at, true
	}
	return s.oldestUnpassed()
}

// oldestUnpassed is oldestOwed without the messages that only await a confirmation.
func (s *Subscriber) oldestUnpassed() (at time.Duration, ok bool) {
	switch {
	case s.held.message != nil:
		return s.held.at, true
	case s.queue.Len() > 0:
		return s.queue.Front().at, true
	}
	return 0, false
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
