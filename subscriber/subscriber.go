// Package subscriber is a stream as one subscriber sees it: its queue, the message it holds, and the sequence numbers
// it has yet to have confirmed. Programs get a [Subscriber] from a broker.Manager.
package subscriber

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

// A Subscriber pulls the messages of one stream. It holds the message that Next last returned until it asks for
// another, which passes the one it held. A passed message counts as acked once every [Seq] bound to it is confirmed.
// While it hurries through a backlog and binds nothing, its passes are counted a few dozen at a time, within a second.
//
// The same code works on the fast path, where nothing is counted. One goroutine at a time may call Next, Poll or Each;
// the other methods may be called from any. Every subscriber must end in Leave or Abort, even after an error.
type Subscriber struct {
	set      *Set
	id       string
	ready    chan struct{} // made by the first Next
	prefetch *prefetch     // changed only by Poll, under the lock

	// The roster's lock guards the rest.
	membership  *membership
	queue       fifo.Queue[delivery]
	held        delivery                // zero while nothing is held
	bound       *pendingAck             // the held message's claim, if anything is bound to it
	pendingAcks fifo.Queue[*pendingAck] // oldest first; the front one is never finished
	lastTake    time.Duration
	onReady     func() // nil unless it waits for a message
	left        bool
	leftClean   bool  // by Leave, which passed the held message
	noWait      bool  // leaving does not wait for the stream to stop
	warned      bool  // of a Bind with no effect
	passes      uint8 // in a row with nothing bound, up to runUp
	err         error
	interrupt   context.CancelCauseFunc // set by Each
}

type delivery struct {
	message *producer.Message
	entry   *lanes.Entry  // nil on the fast path
	at      time.Duration // of the fan-out, on the roster's clock
}

// ID returns the name under which the subscriber joined.
func (s *Subscriber) ID() string { return s.id }

// Next passes the held message, if any, and blocks until there is another.
//
// If ctx has already ended, Next returns its error and passes nothing, since the work on the held message may have
// been cut short. Any other error is final and is returned again by later calls: one of this package's, or whatever
// ended the stream.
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

// Poll is Next for a subscriber that keeps no goroutine while it has no messages. It does not block. If it returns
// neither a message nor an error, wake is called once when it would. wake runs under the stream's lock, so it should
// only start a goroutine or signal one.
func (s *Subscriber) Poll(onReady func()) (*producer.Message, error) {
	if m := s.prefetch.take(); m != nil {
		return m, nil
	}
	r := s.set
	r.mu.Lock()
	defer r.settleAndUnlock()
	since := s.lastTake
	s.endPrefetch()
	if s.err != nil {
		s.prefetch = nil
		return nil, s.err
	}
	if s.passes = min(s.passes+1, passesBeforePrefetch); s.held.message == nil || s.bound != nil {
		s.passes = 0
	}
	if r.state < frozen {
		s.pass()
	}
	if s.queue.Len() == 0 && r.state == ended {
		s.err, s.prefetch = r.endErr, nil
		return nil, s.err
	}
	if r.state >= frozen || s.queue.Len() == 0 {
		s.onReady, s.prefetch = onReady, nil
		return nil, nil
	}
	s.held, s.lastTake = s.queue.Pop(), r.now()
	r.noteRoom(s)
	if s.passes == passesBeforePrefetch && s.lastTake-since < prefetchIfFasterThan && s.queue.Len() >= prefetchLength && r.blockedBy != s {
		s.startPrefetch()
	} else {
		s.prefetch = nil
	}
	return s.held.message, nil
}

// lock takes the roster's lock, and brings the queue and the held message up to date.
func (s *Subscriber) lock() {
	s.set.mu.Lock()
	s.endPrefetch()
}

// Received returns when the held message was fanned out, or zero if none is held.
func (s *Subscriber) Received() time.Time {
	s.lock()
	defer s.set.settleAndUnlock()
	if s.held.message == nil {
		return time.Time{}
	}
	return s.set.epoch.Add(s.held.at)
}

// Each calls handle for every message, and has left the stream by the time it returns. An error or a panic in handle,
// or the end of ctx, fails the held message and is returned. To stop cleanly, handle calls Leave, and Each returns nil.
//
// handle's context also ends when the subscription does, as on a timeout, and that cause is then what Each returns.
func (s *Subscriber) Each(ctx context.Context, handle func(context.Context, *producer.Message) error) error {
	defer s.Abort()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.set.mu.Lock()
	s.interrupt = cancel
	s.set.settleAndUnlock()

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

// Bind ties something that the subscriber derived from the held message to a new Seq, for the host to confirm once it
// is stored. It returns zero if there is nothing to gate: on the fast path, with no message held, or after a failure.
// A call that comes too late, after the message was passed or after Leave, also logs a warning.
func (s *Subscriber) Bind() Seq {
	s.lock()
	seq := s.bind()
	s.unlockAfterBind(seq)
	return seq
}

// BindReject is Bind for a host that keeps its own dead letters: once passed and confirmed, the held message counts as
// rejected rather than acked. So the broker lets go of it only when the dead letter is stored.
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
	passed := s.leftClean || s.err == nil && s.held.message == nil && s.membership.counted
	warn := seq == 0 && passed && !s.warned
	s.warned = s.warned || warn
	s.set.settleAndUnlock()
	if warn {
		s.set.options.Logger.Warn(
			"bind has no effect: the subscriber holds no message; call Bind before Next or Leave", "subscriber", s.ID())
	}
}

// Reject refuses the held message for good. It counts as rejected at once, and any Seq bound to it is forgotten. On the
// fast path, or with no message held, Reject only logs a warning.
func (s *Subscriber) Reject(reason string) {
	if !s.reject(reason) {
		s.set.options.Logger.Warn("reject has no effect: no message awaits a verdict", "subscriber", s.ID())
	}
}

func (s *Subscriber) reject(reason string) bool {
	s.lock()
	defer s.set.settleAndUnlock()
	if !s.holdsEntry() {
		return false
	}
	s.release(rejected(reason))
	return true
}

// Leave ends the subscription cleanly: the held message is passed, and queued ones count as failed. Seqs already bound
// can still be confirmed. The last subscriber to leave stops the stream. It returns at once if confirmations are
// outstanding, and the stream stops after them; otherwise it returns once the source is closed, or at the stop
// deadline.
//
// Never defer Leave, as it would pass a message during a panic. Defer Abort, which does nothing after Leave.
func (s *Subscriber) Leave() { s.set.leave(s, true) }

// Abort is like Leave, but the held message counts as failed, so that the broker delivers it again.
func (s *Subscriber) Abort() { s.set.leave(s, false) }

// NeverWait has the subscriber's leaving, or its removal, return without waiting for the stream to stop.
func (s *Subscriber) NeverWait() {
	s.lock()
	defer s.set.settleAndUnlock()
	s.noWait = true
}

// The methods below need the roster's lock.

func (s *Subscriber) holdsEntry() bool { return s.held.entry != nil && s.set.state < frozen }

func (s *Subscriber) pass() {
	if s.bound == nil {
		s.release(acked)
		return
	}
	c := s.bound
	s.held, s.bound = delivery{}, nil
	c.passed = true
	s.set.finishIfConfirmed(c)
}

// release gives the final verdict on the held message, if there is one.
func (s *Subscriber) release(verdict producer.Outcome) {
	switch {
	case s.bound != nil:
		s.set.finish(s.bound, verdict)
	case s.held.message != nil:
		s.set.giveVerdict(s.held.entry, verdict)
	}
	s.held, s.bound = delivery{}, nil
}

// end makes err the subscriber's last word, and fails the messages that it has not passed.
func (s *Subscriber) end(err error) {
	s.endPrefetch()
	s.release(failed)
	for s.queue.Len() > 0 {
		s.set.giveVerdict(s.queue.Pop().entry, failed)
	}
	s.queue.Trim()
	s.err = err
	if s.interrupt != nil {
		s.interrupt(err)
	}
	s.wake()
	s.set.noteRoom(s)
}

func (s *Subscriber) wake() {
	if onReady := s.onReady; onReady != nil {
		s.onReady = nil
		onReady()
	}
}

// oldestOwed returns the fan-out time of the oldest message that awaits this subscriber's verdict.
func (s *Subscriber) oldestUnfinished() (at time.Duration, owes bool) {
	if s.pendingAcks.Len() > 0 {
		return s.pendingAcks.Front().at, true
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
