package triggers

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/calls"
)

// A consumer takes a worker's messages from its subscriber, and has each one handled or parked. Its goroutine ends when
// the queue is empty, and the subscriber starts another with the next message.
//
// A goroutine that is stuck in a call cannot be taken back. The watchdog therefore detaches its consumer, and a new one
// takes over the subscriber and the message.
type consumer struct {
	worker     *worker
	stream     *stream
	subscriber *subscriber.Subscriber
	began      time.Time
	wake       func() // starts the goroutine

	state atomic.Int32
	// flushed is set if the results of all the messages before the current one are on their way to the store.
	flushed bool
	// current is not changed during a call, or after the consumer is detached, so detach can read it.
	current delivery
}

// The states of a consumer. The change from calling is a compare-and-swap, which decides whether a call that ends just
// as the watchdog gives up on it keeps the subscriber.
const (
	consumerPolling int32 = iota
	consumerCalling
	consumerParking
	consumerDetached
)

var errDetached = errors.New("another consumer has taken over")

func newConsumer(w *worker, s *stream, sub *subscriber.Subscriber) *consumer {
	c := &consumer{worker: w, stream: s, subscriber: sub, began: time.Now()}
	c.wake = w.env.tasks.Launcher(c.run)
	return c
}

// start begins to poll. Most subscribers have no message yet, and need no goroutine.
func (c *consumer) start() {
	m, err := c.subscriber.Poll(c.wake)
	if m != nil {
		c.setCurrent(m)
	}
	if m != nil || err != nil {
		c.wake()
	}
}

func (c *consumer) setCurrent(m *producer.Message) {
	c.current = delivery{message: m, stream: c.stream, streamName: c.stream.name, consumer: c}
}

// run is the consumer's goroutine.
func (c *consumer) run() {
	// A stream that fails wakes all its consumers at once. They return here, before their stacks have grown.
	if c.current.message == nil && !c.poll() {
		return
	}
	growStack(0)
	ctx := c.worker.env.tasks.Work()
	for {
		err := c.handleOrPark(ctx)
		if errors.Is(err, errDetached) {
			return
		}
		if err != nil {
			c.stream.subscriptionEnded(c.worker, c, err)
			return
		}
		c.current = delivery{}
		if !c.poll() {
			return
		}
	}
}

// growStack gives a new goroutine the stack that a call will need. Growing it here is cheap, as there are few frames to
// move.
//
//go:noinline
func growStack(at int) byte {
	var frame [5 << 10]byte
	return frame[at]
}

// poll passes the last message and takes the next. After false the goroutine must not touch the consumer again, since
// the subscriber may already have started another.
func (c *consumer) poll() bool {
	m, err := c.subscriber.Poll(c.wake)
	if err != nil {
		c.stream.subscriptionEnded(c.worker, c, err)
		return false
	}
	if m != nil {
		c.setCurrent(m)
	}
	return m != nil
}

// handleOrPark returns nil once the current message needs nothing more: its result or its parked copy is queued for the
// store and bound to it, or the broker will deliver it again.
func (c *consumer) handleOrPark(ctx context.Context) error {
	w := c.worker
	for {
		if !w.parking.IsLive() {
			if parked, err := c.park(ctx); parked || err != nil {
				return err
			}
		}
		c.flushed = false
		i := w.current()
		c.state.Store(consumerCalling)
		err := i.handle(ctx, &c.current)
		attached := c.endCall()
		switch {
		case !attached:
			return errDetached
		case err == nil:
			return nil
		case calls.IsCrash(err):
			w.parking.StartParkingAfterCrash()
		case !errors.Is(err, calls.ErrWorkDropped):
			return err
		case w.isRemoved():
			return subscriber.ErrLeft
		case c.willBeRedelivered():
			return nil
		}
	}
}

// willBeRedelivered reports that the subscription has ended, so the broker will deliver the current message again. It
// must then be neither handled nor parked, or it would overtake the messages that failed before it.
func (c *consumer) willBeRedelivered() bool {
	return c.stream.monitor.Acknowledges() && c.subscriber.Received().IsZero()
}

// endCall reports whether the consumer still has its subscriber. If so, it keeps that until the next call.
func (c *consumer) endCall() (attached bool) {
	return c.state.CompareAndSwap(consumerCalling, consumerPolling) || c.state.Load() == consumerPolling
}

func (c *consumer) isCalling() bool { return c.state.Load() == consumerCalling }

func (c *consumer) isParking() bool { return c.state.Load() == consumerParking }

func (c *consumer) isDetached() bool { return c.state.Load() == consumerDetached }

// detach takes the subscriber from a consumer that is in a call, and returns a new consumer that has the same message.
// It returns nil if the call has ended.
func (c *consumer) detach() *consumer {
	if !c.state.CompareAndSwap(consumerCalling, consumerDetached) {
		return nil
	}
	next := newConsumer(c.worker, c.stream, c.subscriber)
	next.setCurrent(c.current.message)
	return next
}
