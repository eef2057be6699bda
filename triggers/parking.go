package triggers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/parking"
	"github.com/triggerd/triggerd/triggers/internal/state"
)

// This file joins a worker to its [parking.Machine], which decides when messages are parked and reads them back.

// park queues the consumer's message for the store in place of handling it. The broker is acknowledged once that row is
// durable. It reports false if the trigger has gone live instead, and must be called with the message.
func (c *consumer) park(ctx context.Context) (parked bool, err error) {
	w := c.worker
	c.state.Store(consumerParking)
	defer c.state.Store(consumerPolling)
	stored := false
	// The results of earlier messages must be stored first. If the process were killed with those still in memory, the
	// messages would come again, and be parked behind this one.
	if !c.flushed && w.env.canPark() {
		if err := w.awaitResults(ctx); err != nil {
			return false, err
		}
		c.flushed = true
	}
	reserved, err := c.reserveParked(ctx)
	if err != nil {
		return false, err
	}
	if reserved {
		defer func() { c.stream.parkedLimit.Finish(stored) }()
	}
	parked, err = w.parking.Park(ctx, func(reason string) error {
		if c.willBeRedelivered() {
			return nil
		}
		stored = true
		w.report(&c.current, Parked, 0, reason)
		rows := []persist.Parked{w.current().parkedRow(&c.current)}
		return w.env.store.Submit(ctx, persist.Change{Parked: rows, Seq: c.subscriber.Bind()})
	})
	// The subscription may have ended while the message waited for the trigger to be live.
	return parked || c.willBeRedelivered(), err
}

// keepsMessageWaiting reports that the consumer has had its message for ParkAfter, or that its subscription has ended.
func (c *consumer) keepsMessageWaiting() bool {
	received := c.subscriber.Received()
	return received.IsZero() || time.Since(received) >= c.worker.env.config.ParkAfter
}

// parkIfMessageWaits starts parking for a trigger that is slow, if it keeps a message waiting. That also replaces a
// consumer whose subscription has ended, since only a new one can notice that and subscribe again.
func (w *worker) parkIfMessageWaits() {
	c := w.subscription.consumer.Load()
	if c == nil || !c.isCalling() || !c.keepsMessageWaiting() {
		return
	}
	detached := w.stream.detachStuckCall(w, c, w.slowReason())
	if detached {
		w.logger().Warn("trigger is holding up its stream, so its messages are parked until it catches up")
	}
}

func (w *worker) slowReason() string {
	return fmt.Sprintf("it kept a message waiting for more than %v", w.env.config.ParkAfter)
}

func (i *instance) parkedRow(d *delivery) persist.Parked {
	m := parking.Message{Message: d.message, Stream: d.streamName}
	if i.stateful != nil {
		m.Arrival = d.stream.arrivalToPark(d.message, d.received())
	}
	return m.Row(i.Name())
}

// Logger implements [parking.Trigger].
func (i *instance) Logger() *slog.Logger { return i.worker.logger() }

// Caller implements [parking.Trigger].
func (i *instance) Caller() *calls.Caller { return &i.caller }

// TakesMessages implements [parking.Trigger].
func (i *instance) TakesMessages() bool { return i.worker.stream != nil }

// StateChanged implements [parking.Trigger]. Timers may have been waiting for the trigger to be resumed, or to be live.
func (i *instance) StateChanged() {
	if i.stateful != nil {
		i.stateful.shard.Wake()
	}
}

// NewHandler implements [parking.Trigger].
func (i *instance) NewHandler() parking.Handler {
	h := &parkedHandler{instance: i, stream: i.worker.stream, store: i.worker.env.store, stateful: i.stateful}
	if i.stateful != nil {
		h.aging = state.NewAging(seenGeneration, i.stateful.shard.NewGeneration)
	}
	return h
}

// A parkedHandler is the [parking.Handler] of one instance.
type parkedHandler struct {
	instance *instance
	stream   *stream
	store    *storeWriter

	// These are for a trigger with state.
	stateful *stateful
	epoch    int64 // the shard's, at the last Reset
	// aging counts the parked messages. The stream's count would make the trigger forget old messages for the sake of new
	// ones that it has not had yet.
	aging *state.Aging
}

// A parkedDelivery is what a trigger with state needs to know of a parked message.
type parkedDelivery struct {
	cursor  persist.Cursor
	arrival *parking.Arrival
	epoch   int64
	aging   *state.Aging
}

var errMovedStream = errors.New("it was parked for the trigger, which has since moved to another stream; " +
	"retry it to give it to the trigger all the same")

func (h *parkedHandler) Reset() {
	if h.stateful != nil {
		h.epoch = h.stateful.shard.Epoch()
	}
}

func (h *parkedHandler) IsStuck() bool {
	i := h.instance
	return i.caller.InCall() || i.stateErr() != nil || i.worker.parking.IsHeld()
}

func (h *parkedHandler) hasDroppedResults() bool {
	return h.stateful != nil && h.stateful.shard.Epoch() != h.epoch
}

func (h *parkedHandler) Handle(ctx context.Context, m parking.Message) error {
	if h.hasDroppedResults() {
		return calls.ErrWorkDropped
	}
	d := &delivery{message: m.Message, stream: h.stream, streamName: m.Stream}
	refusal := errMovedStream
	if h.stream.isNamed(m.Stream) {
		refusal = h.stream.screener.checkBody(m.Message) // The stream's format may have changed since it was parked.
	}
	if refusal != nil {
		letter := d.origin(h.instance.Name()).deadLetter(m.Message, refusal.Error())
		return h.Queue(ctx, persist.Change{DeadLetters: []persist.DeadLetter{letter}})
	}
	if h.aging != nil {
		h.aging.NoteMessages(1)
	}
	d.parked = &parkedDelivery{cursor: m.Cursor, arrival: m.Arrival, epoch: h.epoch, aging: h.aging}
	return h.instance.handle(ctx, d)
}

func (h *parkedHandler) Queue(ctx context.Context, change persist.Change) error {
	if h.stateful != nil {
		return h.stateful.shard.Queue(h.epoch, change)
	}
	return h.store.Submit(ctx, change)
}

func (h *parkedHandler) Flush(ctx context.Context) error {
	if h.stateful != nil {
		if err := h.stateful.committer.Flush(ctx); err != nil {
			return err
		}
	}
	if h.hasDroppedResults() {
		return calls.ErrWorkDropped
	}
	return h.store.flush(ctx)
}
