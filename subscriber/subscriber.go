package subscriber

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// These errors end one subscription and leave the stream running. Every message on which the subscriber had yet to give
// a verdict counts as failed. It should leave, and may then subscribe again.
var (
	// ErrAckTimeout reports that a message was not passed and confirmed within the ack timeout.
	ErrAckTimeout = errors.New("a message was not finished within the ack timeout")
	// ErrOverflow reports that the subscriber's queue was full and it was taking nothing from it.
	ErrOverflow = errors.New("the subscriber's queue overflowed")
	// ErrNotStored reports that the host failed one of the subscriber's sequence numbers.
	ErrNotStored = errors.New("the host could not store what the subscriber fired")
)

// ErrLeft is what Next returns once the subscriber has left or been removed.
var ErrLeft = errors.New("the subscriber has left")

// A Subscriber pulls the messages of one stream. It holds the message that Next last returned until it asks for
// another, which passes the one it held. A passed message counts as acked once every [Seq] bound to it is confirmed.
// While it works through a backlog and binds nothing, its passes are counted a few dozen at a time, within a second.
//
// The same code works on the fast path, where nothing is counted. One goroutine at a time may call Next, Poll or Each;
// the other methods may be called from any. Every subscriber must end in Leave or Abort, even after an error.
type Subscriber struct {
	set      *Set
	id       string
	prefetch *prefetch // only Poll changes this pointer, under the lock, so only Poll may read it without

	// Next makes these on its first call. It keeps the function, as making one for every Poll would allocate.
	ready       chan struct{}
	signalReady func()

	// The set's lock guards the fields below. Unexported methods need it held, unless they say otherwise.
	membership  *membership
	queue       fifo.Queue[delivery]
	held        delivery                // zero while no message is held
	heldAck     *pendingAck             // nil unless a Seq is bound to the held message
	pendingAcks fifo.Queue[*pendingAck] // oldest first; the front one is never finished
	lastTake    time.Duration           // when it last took a message from its queue
	onReady     func()                  // the wake function of a Poll that found nothing, until it is called
	cancelEach  context.CancelCauseFunc // ends the context of Each's handler
	err         error                   // once set, all that Poll returns

	left             bool
	leftCleanly      bool // by Leave, which passed the held message
	neverWait        bool
	warnedOfLateBind bool
	unboundPasses    uint8 // passes in a row with no Seq bound, up to passesBeforePrefetch
}

// A delivery is one message on its way through one subscriber.
type delivery struct {
	message  *producer.Message
	entry    *lanes.Entry  // nil on the fast path
	queuedAt time.Duration // on the set's clock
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
		s.signalReady = func() { chans.Signal(s.ready) }
	}
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		m, err := s.Poll(s.signalReady)
		if m != nil || err != nil {
			return m, err
		}
		if err := chans.Receive(ctx, s.ready); err != nil {
			return nil, err
		}
	}
}

// Poll is Next for a subscriber that keeps no goroutine while it has no messages. It does not block. If it returns
// neither a message nor an error, wake is called once when it would. wake runs under the stream's lock, so it should
// only start a goroutine or signal one.
func (s *Subscriber) Poll(wake func()) (*producer.Message, error) {
	if m := s.prefetch.take(); m != nil {
		return m, nil
	}
	set := s.set
	set.mu.Lock()
	defer set.settleAndUnlock()
	previousTake := s.lastTake // read first, since ending a prefetch moves it
	s.endPrefetch()
	if s.err != nil {
		s.prefetch = nil
		return nil, s.err
	}

	s.countUnboundPass()
	if set.state < frozen {
		s.pass()
	}
	if s.queue.Len() == 0 && set.state == ended {
		s.err, s.prefetch = set.endErr, nil
		return nil, s.err
	}
	if s.queue.Len() == 0 || set.state >= frozen {
		s.onReady, s.prefetch = wake, nil
		return nil, nil
	}

	s.held, s.lastTake = s.queue.Pop(), set.now()
	set.unblockDeliver(s)
	if s.shouldPrefetch(s.lastTake - previousTake) {
		s.startPrefetch()
	} else {
		s.prefetch = nil
	}
	return s.held.message, nil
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
	s.cancelEach = cancel
	s.set.mu.Unlock()

	err := contain.Call(func() error {
		for {
			m, err := s.Next(ctx)
			if err != nil {
				return err
			}
			if err := handle(ctx, m); err != nil {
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

// Received returns when the held message was fanned out, or zero if none is held.
func (s *Subscriber) Received() time.Time {
	s.lockAndEndPrefetch()
	defer s.set.settleAndUnlock()
	if s.held.message == nil {
		return time.Time{}
	}
	return s.set.started.Add(s.held.queuedAt)
}

// IsIdle reports that the subscription is in order, and the subscriber has passed every message that it was given.
func (s *Subscriber) IsIdle() bool {
	s.lockAndEndPrefetch()
	defer s.set.settleAndUnlock()
	_, busy := s.oldestUnpassed()
	return s.err == nil && !busy
}

// Reject refuses the held message for good. It counts as rejected at once, and any Seq bound to it is forgotten. On the
// fast path, or with no message held, Reject only logs a warning.
func (s *Subscriber) Reject(reason string) {
	s.lockAndEndPrefetch()
	holds := s.holdsTrackedMessage()
	if holds {
		s.finishHeld(rejected(reason))
	}
	s.set.settleAndUnlock()
	if !holds {
		s.set.options.Logger.Warn("reject has no effect: no message awaits a verdict", "subscriber", s.id)
	}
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

// NeverWait makes a later Leave, Abort or removal return at once, even if this is the last subscriber. The stream then
// stops in the background. It is for a caller that holds a lock of its own, and cannot wait for a source to close.
func (s *Subscriber) NeverWait() {
	s.lockAndEndPrefetch()
	defer s.set.settleAndUnlock()
	s.neverWait = true
}

// holdsTrackedMessage reports whether the subscriber holds a message on which its verdict would count.
func (s *Subscriber) holdsTrackedMessage() bool { return s.held.entry != nil && s.set.state < frozen }

// pass lets go of the held message, if there is one. It is acked now, or else when its last Seq is confirmed.
func (s *Subscriber) pass() {
	ack := s.heldAck
	if ack == nil {
		s.finishHeld(acked)
		return
	}
	s.held, s.heldAck = delivery{}, nil
	ack.passed = true
	s.set.finishIfConfirmed(ack)
}

// finishHeld gives the verdict on the held message, if there is one, without waiting for any confirmation.
func (s *Subscriber) finishHeld(verdict producer.Outcome) {
	switch {
	case s.heldAck != nil:
		s.set.finish(s.heldAck, verdict)
	case s.held.message != nil:
		s.set.giveVerdict(s.held.entry, verdict)
	}
	s.held, s.heldAck = delivery{}, nil
}

// finishQueued empties the queue, giving the same verdict on every message in it.
func (s *Subscriber) finishQueued(verdict producer.Outcome) {
	for s.queue.Len() > 0 {
		s.set.giveVerdict(s.queue.Pop().entry, verdict)
	}
}

// end makes err all that the subscriber gets from now on, and fails its held and queued messages. Those that it has
// passed can still be confirmed.
func (s *Subscriber) end(err error) {
	s.endPrefetch()
	s.finishHeld(failed)
	s.finishQueued(failed)
	s.queue.Trim()
	s.err = err
	if s.cancelEach != nil {
		s.cancelEach(err)
	}
	s.wake()
	s.set.unblockDeliver(s)
}

// wake tells a subscriber that is waiting for a message to poll again.
func (s *Subscriber) wake() {
	if onReady := s.onReady; onReady != nil {
		s.onReady = nil
		onReady()
	}
}
