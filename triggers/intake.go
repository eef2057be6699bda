package triggers

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// A shift pulls a worker's messages from a subscriber, on a goroutine that lasts while there are any. If the trigger
// keeps it too long, the watchdog relieves it, and a new shift takes over the subscriber and the held message.
type shift struct {
	worker *worker
	sub    *subscriber.Subscriber
	began  time.Time
	wake   func()
	state  atomic.Int32
	held   delivery // not changed while the state is calling, or after it is relieved
}

// The states of a shift.
const (
	pulling int32 = iota
	calling
	relieved
)

// A delivery is a message that a shift holds, or else one from the store.
type delivery struct {
	message  *producer.Message
	stream   string // the name under which it was stored; empty for a message that a shift holds
	shift    *shift
	parked   *unparking   // nil unless it was parked
	retried  bool         // it comes from the dead letters
	resolves []persist.ID // the trigger's own dead letter, which the result replaces
}

// origin attributes rows to the message under the name that its stream had when it was read, so that they have the same
// IDs whenever it is handled.
func (d *delivery) origin(w *worker) origin {
	from := w.stream.origin(w.name, d.message)
	from.stream = cmp.Or(d.stream, from.stream)
	return from
}

// foreignStream returns the name of the message's stream, or "" if that is s.
func (d *delivery) foreignStream(s *stream) string {
	if d.stream == "" || s.isNamed(d.stream) {
		return ""
	}
	return d.stream
}

// bind returns the Seq that the broker waits for, if there is a broker and the message has not been parked meanwhile.
func (d *delivery) bind(call *Call) subscriber.Seq {
	switch {
	case d.shift == nil || !d.shift.endCall():
		return 0
	case call.rejected:
		return d.shift.sub.BindReject(call.Trigger + ": " + call.reason)
	}
	return d.shift.sub.Bind()
}

// isRelieved reports that another shift has parked the message, or is about to.
func (d *delivery) isRelieved() bool { return d.shift != nil && d.shift.state.Load() == relieved }

// endCall reports whether the shift still has its subscriber. If so, it keeps that until the next call.
func (s *shift) endCall() bool {
	return s.state.CompareAndSwap(calling, pulling) || s.state.Load() == pulling
}

func (w *worker) newShift(sub *subscriber.Subscriber) *shift {
	s := &shift{worker: w, sub: sub, began: time.Now()}
	work := func() {
		defer w.runner.tasks.Done()
		s.work()
	}
	s.wake = func() {
		if !w.runner.finished.Load() { // stopping the manager wakes every subscriber at once, with nothing to do
			w.runner.tasks.Add(1)
			go work()
		}
	}
	return s
}

// growStack gives a new goroutine the stack that a call will need, while there are few frames to move.
//
//go:noinline
func growStack(at int) byte {
	var frame [5 << 10]byte
	return frame[at]
}

// begin starts pulling from a new subscriber. The caller has the stream's lock.
func (w *worker) begin(sub *subscriber.Subscriber) {
	s := w.newShift(sub)
	w.sub = sub
	w.shift.Store(s)
	m, err := sub.Poll(s.wake) // most have nothing yet, and need no goroutine
	if m != nil || err != nil {
		s.held = delivery{message: m, shift: s}
		s.wake()
	}
}

// relieve has a new shift park the message that the trigger is keeping, and those after it. It does nothing if the call
// has just ended.
func (w *worker) relieve(old *shift, cause string) bool {
	w.stream.mu.Lock() // so that no goroutine is started after the stream's last subscriber has gone
	defer w.stream.mu.Unlock()
	if w.sub != old.sub || !old.state.CompareAndSwap(calling, relieved) {
		return false
	}
	w.divert(cause)
	s := w.newShift(old.sub)
	s.held = delivery{message: old.held.message, shift: s}
	w.shift.Store(s)
	s.wake()
	return true
}

var errRelieved = errors.New("another shift has taken over")

func (s *shift) work() {
	if s.held.message == nil && !s.pull() {
		return // with a small stack, as a failed stream sends all its workers this way together
	}
	growStack(0)
	for more := true; more; more = s.pull() {
		if err := s.take(s.worker.runner.working); errors.Is(err, errRelieved) {
			return
		} else if err != nil {
			s.worker.stream.lose(s, err)
			return
		}
		s.held = delivery{}
	}
}

// pull takes the next message. After false the shift must be left alone: wake may have started another goroutine.
func (s *shift) pull() bool {
	m, err := s.sub.Poll(s.wake)
	if err != nil {
		s.worker.stream.lose(s, err)
	}
	if m != nil {
		s.held = delivery{message: m, shift: s}
	}
	return m != nil
}

// take returns nil once the held message has been handled or parked, and the result is queued and bound to it; or once
// it has lapsed.
func (s *shift) take(ctx context.Context) error {
	for w := s.worker; ; {
		if w.diverted.Load() {
			if parked, err := s.park(ctx); parked || err != nil {
				return err
			}
		}
		i := w.instance.Load()
		s.state.Store(calling)
		err := i.handle(ctx, &s.held)
		switch {
		case !s.endCall():
			return errRelieved
		case err == nil:
			return nil
		case isCrash(err):
			w.resumeAfterCrash()
		case !errors.Is(err, errSetback):
			return err
		case i.isRetired() && i == w.instance.Load():
			return subscriber.ErrLeft // the trigger has been removed
		case s.hasLapsed():
			return nil
		}
	}
}

// hasLapsed reports that the subscription has ended and the held message will come again. It is then left alone, as it
// would overtake those that failed before it.
func (s *shift) hasLapsed() bool {
	return s.worker.stream.health.tracked.Load() && s.sub.Received().IsZero()
}

// resumeAfterCrash diverts the worker, keeping the crash as the cause.
func (w *worker) resumeAfterCrash() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.divertLocked()
}

// park queues the held message for the store. It reports false if the worker has gone live instead, which it waits for
// during a hand-over, or if the store cannot park.
func (s *shift) park(ctx context.Context) (parked bool, err error) {
	w := s.worker
	for {
		w.mu.Lock()
		var wait <-chan struct{}
		switch {
		case !w.diverted.Load():
			w.mu.Unlock()
			return false, nil
		case w.runner.parking == nil:
			wait = w.nextChange()
		case w.gate != nil && w.gate.Err() == nil:
			wait = w.gate.Done()
		case !w.mayPark:
			w.mu.Unlock()
			if err := w.prepareToPark(ctx); err != nil {
				return false, err
			}
			continue
		case s.hasLapsed():
			w.mu.Unlock()
			return true, nil
		default:
			w.parks.begun++
			cause := w.causeOfParking()
			w.mu.Unlock()
			return true, s.submitParked(ctx, cause)
		}
		w.mu.Unlock()
		if err := receive(ctx, wait); err != nil {
			return false, err
		}
	}
}

// prepareToPark waits for the messages before the first parked one. Were they lost in a crash, they would be parked
// behind it.
func (w *worker) prepareToPark(ctx context.Context) error {
	err := w.awaitCommits(ctx)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.mayPark = err == nil && w.diverted.Load()
	return err
}

func (w *worker) causeOfParking() string {
	switch {
	case w.hold == nil:
		return w.cause
	case w.hold.Quarantined:
		return "it is quarantined"
	}
	return "it is paused"
}

func (s *shift) submitParked(ctx context.Context, cause string) error {
	w := s.worker
	w.report(&s.held, Parked, 0, cause)
	err := w.runner.output.Submit(ctx, persist.Change{
		Parked: []persist.Parked{w.parked(&s.held)}, Seq: s.sub.Bind(),
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	w.parks.queued++
	return err
}

func (w *worker) parked(d *delivery) persist.Parked {
	m, stream := d.message, cmp.Or(d.stream, w.stream.name)
	parked := persist.Parked{
		ID: persist.ParkedID(stream, m.ID, w.name), Stream: stream, Trigger: w.name,
		MessageID: m.ID, Key: m.Key, Body: m.Body, Headers: m.Headers, MessageTime: m.Time,
	}
	if w.instance.Load().keeper != nil {
		var read time.Time
		if d.shift != nil {
			read = d.shift.sub.Received()
		}
		parked.Headers = w.stream.withArrival(m, read)
	}
	return parked
}
