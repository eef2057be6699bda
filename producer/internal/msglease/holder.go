// Package msglease does the bookkeeping for brokers that lease each message for a while and settle it on its own, as
// Pub/Sub and Service Bus do. It talks to no broker: a producer's loops ask it what to renew and what to settle.
//
//	Add ─▶ Poll ─▶ Settle or Rest ─▶ Due ─▶ Done, or Retry
//
// From Add until Done a message counts against the limits and comes up in Renewals, whether or not it has been polled.
package msglease

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	// Tick is how often a producer calls [Holder.Renewals] and [Holder.Listened].
	Tick = 100 * time.Millisecond

	retryPause = 500 * time.Millisecond
	// partingTries is how often a settlement is tried once the source is closing.
	partingTries = 3
	// rememberedFailures bounds the counts of failures, some of whose messages end at another consumer.
	rememberedFailures = 100_000
)

// A Delivery is one lease on a message. H is what the broker needs to renew or settle it.
type Delivery[H any] struct {
	Message *producer.Message
	Handle  H
	// RenewAt is when the lease is first renewed, or zero for never. After Add it belongs to the holder.
	RenewAt time.Time
	// Action and Reason are the verdict. They may be read between Due and Done or Retry.
	Action producer.Action
	Reason string

	published time.Time // by this machine's clock, erring early
	size      int
	stage     stage
	renewing  bool
	tries     int // of settling, since Release
	timer     *time.Timer
}

type stage int

const (
	undecided stage = iota
	resting         // waits for its timer
	ripe            // waits for a renewal to return, which could otherwise undo the settlement
	queued
	settling
)

// Of returns the delivery of a message that Poll returned.
func Of[H any](m *producer.Message) *Delivery[H] { return m.Payload.(*Delivery[H]) }

// A Holder holds the deliveries of one source. It is safe for concurrent use.
type Holder[H any] struct {
	options Options

	mu       sync.Mutex
	held     map[*Delivery[H]]struct{}
	bytes    int
	unread   []*producer.Message
	due      []*Delivery[H]
	failures map[string]int
	released bool
	dropped  int // commits and dead letters that were given up after Release
	troubles [activities]error
	watch    watch

	arrived, ripened, lightened signal
}

// NewHolder returns an empty holder. The options must have their defaults.
func NewHolder[H any](options Options) *Holder[H] {
	return &Holder[H]{
		options:  options,
		held:     map[*Delivery[H]]struct{}{},
		failures: map[string]int{},
		watch:    newWatch(options.Quiet),
	}
}

// Add takes deliveries, even beyond the limits, and sets their messages' payloads. It must not follow Release.
func (h *Holder[H]) Add(deliveries ...*Delivery[H]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	for _, d := range deliveries {
		d.Message.Payload, d.size = d, d.Message.Size()
		d.published = h.watch.noteArrival(d.Message.Time, now)
		h.held[d] = struct{}{}
		h.bytes += d.size
		h.unread = append(h.unread, d.Message)
	}
	h.arrived.wake()
}

// Poll waits for messages that it has not yet returned.
func (h *Holder[H]) Poll(ctx context.Context) ([]*producer.Message, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.await(ctx, &h.arrived, func() bool { return len(h.unread) > 0 }); err != nil {
		return nil, err
	}
	messages := h.unread
	h.unread = nil
	return messages, nil
}

// Load returns how many messages and bytes are held.
func (h *Holder[H]) Load() (messages, bytes int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.held), h.bytes
}

// WaitForRoom waits until the limits allow more messages, and returns how many.
func (h *Holder[H]) WaitForRoom(ctx context.Context) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	err := h.await(ctx, &h.lightened, h.hasRoom)
	return h.options.MaxMessages - len(h.held), err
}

func (h *Holder[H]) hasRoom() bool {
	return len(h.held) < h.options.MaxMessages && h.bytes < h.options.MaxBytes
}

// Renewals returns the deliveries whose leases are to be renewed now. Each must be passed to Renewed.
func (h *Holder[H]) Renewals() (renewals []*Delivery[H]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	for d := range h.held {
		if !d.renewing && d.stage != settling && !d.RenewAt.IsZero() && !d.RenewAt.After(now) {
			d.renewing = true
			renewals = append(renewals, d)
		}
	}
	return renewals
}

// Renewed ends a renewal, and sets the time of the next. That is zero for a lease that is lost, whose message still
// counts against the limits until it has its verdict.
func (h *Holder[H]) Renewed(d *Delivery[H], next time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	d.renewing, d.RenewAt = false, next
	if d.stage == ripe {
		h.enqueue(d)
	}
}

// Settle gives a delivery its verdict, which is due at once.
func (h *Holder[H]) Settle(d *Delivery[H], action producer.Action, reason string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if d.stage != undecided {
		return // Release came first
	}
	if action != producer.Redeliver {
		delete(h.failures, d.Message.ID)
	}
	d.Action, d.Reason = action, reason
	h.enqueue(d)
}

// Rest has a message redelivered after a backoff, so that a passing fault does not use up its deliveries.
func (h *Holder[H]) Rest(d *Delivery[H]) {
	failures := h.CountFailure(d)
	h.mu.Lock()
	defer h.mu.Unlock()
	if d.stage == undecided {
		d.Action = producer.Redeliver
		h.postpone(d, Doubled(h.options.Backoff, failures-1, h.options.MaxBackoff))
	}
}

// CountFailure notes that a message is being given back, and returns how often that has happened.
func (h *Holder[H]) CountFailure(d *Delivery[H]) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.failures) >= rememberedFailures {
		clear(h.failures)
	}
	h.failures[d.Message.ID]++
	return h.failures[d.Message.ID]
}

// Doubled returns first, doubled so many times, and no more than most.
func Doubled(first time.Duration, times int, most time.Duration) time.Duration {
	times = max(times, 0)
	if first > most>>times {
		return most
	}
	return first << times
}

func (h *Holder[H]) postpone(d *Delivery[H], wait time.Duration) {
	d.stage = resting
	d.timer = time.AfterFunc(wait, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if d.stage == resting {
			h.enqueue(d)
		}
	})
}

func (h *Holder[H]) enqueue(d *Delivery[H]) {
	d.stage = queued
	h.due = append(h.due, d)
	h.ripened.wake()
}

// Due waits for verdicts, and returns up to limit of them. Each must be passed to Done or Retry.
func (h *Holder[H]) Due(ctx context.Context, limit int) (due []*Delivery[H], _ error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	err := h.await(ctx, &h.ripened, func() bool {
		for len(h.due) > 0 && len(due) < limit {
			d := h.due[0]
			h.due[0], h.due = nil, h.due[1:]
			d.stage = ripe
			if !d.renewing {
				d.stage, due = settling, append(due, d)
			}
		}
		return len(due) > 0
	})
	return due, err
}

// Done forgets deliveries that the broker has settled, or will never let us settle.
func (h *Holder[H]) Done(deliveries ...*Delivery[H]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, d := range deliveries {
		h.remove(d)
	}
}

func (h *Holder[H]) remove(d *Delivery[H]) {
	delete(h.held, d)
	h.bytes -= d.size
	h.lightened.wake()
}

// Retry makes a verdict due again shortly. After Release it soon gives up.
func (h *Holder[H]) Retry(d *Delivery[H]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.released {
		h.postpone(d, retryPause)
		return
	}
	d.tries++
	if d.tries < partingTries {
		h.postpone(d, Tick)
	} else {
		h.drop(d)
	}
}

func (h *Holder[H]) drop(d *Delivery[H]) {
	h.remove(d)
	if d.Action != producer.Redeliver {
		h.dropped++
	}
}

// Flush waits until every commit and dead letter so far is done with, or ctx ends.
func (h *Holder[H]) Flush(ctx context.Context) {
	h.mu.Lock()
	defer h.mu.Unlock()
	_ = h.await(ctx, &h.lightened, func() bool { return h.unflushed() == 0 }) // Release reports what is left
}

func (h *Holder[H]) unflushed() (count int) {
	for d := range h.held {
		if d.Action != producer.Redeliver {
			count++
		}
	}
	return count
}

// Release makes everything due, with the verdict "redeliver" where there is none, and waits until nothing is held.
// It fails if a commit or a dead letter did not reach the broker.
func (h *Holder[H]) Release(ctx context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.released, h.unread = true, nil
	for d := range h.held {
		if d.stage == resting {
			d.timer.Stop()
		}
		if d.stage == undecided || d.stage == resting {
			h.enqueue(d)
		}
	}
	cause := h.await(ctx, &h.lightened, func() bool { return len(h.held) == 0 })
	unsettled := h.dropped + h.unflushed()
	if unsettled == 0 {
		return nil
	}
	if trouble := h.trouble(); trouble != nil {
		cause = trouble
	}
	if cause == nil {
		return fmt.Errorf("%d settled messages may be delivered again", unsettled)
	}
	return fmt.Errorf("%d settled messages may be delivered again: %w", unsettled, cause)
}

// A signal wakes all who wait on it. The holder's lock guards it.
type signal struct{ woken chan struct{} }

func (s *signal) wake() {
	if s.woken != nil {
		close(s.woken)
		s.woken = nil
	}
}

// await is called with the lock, and gives it up while it waits.
func (h *Holder[H]) await(ctx context.Context, s *signal, met func() bool) error {
	for ctx.Err() == nil {
		if met() {
			return nil
		}
		if s.woken == nil {
			s.woken = make(chan struct{})
		}
		woken := s.woken
		h.mu.Unlock()
		select {
		case <-woken:
		case <-ctx.Done():
		}
		h.mu.Lock()
	}
	return ctx.Err()
}
