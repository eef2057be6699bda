// Package handler makes sinks out of Go functions, with a choice of three guarantees.
//
// A function's error, or its panic, refuses the event. The event is tried again, and once it has used up its target's
// attempts it becomes a dead letter, or with the policy sink.Retry blocks the handler. sink.Permanent skips the
// retries, and [Unavailable] has an outage waited out.
package handler

import (
	"context"
	"errors"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// ExactlyOnce calls handle with a transaction on the store's own database. That transaction also records that the event
// has been handled and moves the sink's cursor, so what handle writes through it takes effect exactly once, whatever
// crashes and however many processes run the sink. handle itself may be called again, so it should have no other
// effects.
//
// store must be the dispatcher's. Events are handled one at a time and in order, up to 100 to a transaction. On SQLite
// nothing else can be stored while one is open, so handle should be quick.
func ExactlyOnce(
	store persist.Transactor, handle func(ctx context.Context, tx persist.Tx, event persist.Event) error,
) sink.Sink {
	return exactlyOnce{store, handle}
}

type exactlyOnce struct {
	store  persist.Transactor
	handle func(context.Context, persist.Tx, persist.Event) error
}

func (exactlyOnce) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 100} }

func (h exactlyOnce) Deliver(ctx context.Context, batch *sink.Batch) error {
	claim := claimOf(batch.Sink, batch.Checkpoint, batch.Events...)
	err := h.store.Handle(ctx, claim, func(tx persist.Tx, fresh []bool) error {
		for i, event := range batch.Events {
			if !fresh[i] {
				continue
			}
			if err := contain.Call(func() error { return h.handle(ctx, tx, event) }); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, persist.ErrWorkFailed) {
		return blame(err)
	}
	return ofStore(err)
}

// ofStore marks an error of the store, which is no event's fault.
func ofStore(err error) error {
	if err == nil {
		return nil
	}
	return sink.Unavailable(err)
}

// AtLeastOnce calls handle until it succeeds. After a crash it may be called again for an event that it had handled.
func AtLeastOnce(handle func(ctx context.Context, event persist.Event) error) sink.Sink {
	return oneByOne(func(ctx context.Context, _ *sink.Batch, event persist.Event) error {
		return blame(contain.Call(func() error { return handle(ctx, event) }))
	})
}

// AtMostOnce records that an event has been handled, and then calls handle. A crash in between loses the event. An
// error is never retried: the event becomes a dead letter at once, and only an operator's retry of that calls handle
// again. That holds under the policy sink.Retry too.
//
// store must be the dispatcher's.
func AtMostOnce(store persist.Transactor, handle func(ctx context.Context, event persist.Event) error) sink.Sink {
	return oneByOne(func(ctx context.Context, batch *sink.Batch, event persist.Event) error {
		var first bool
		claim := claimOf(batch.Sink, min(batch.Checkpoint, event.Cursor), event)
		err := store.Handle(ctx, claim, func(_ persist.Tx, fresh []bool) error {
			first = fresh[0]
			return nil
		})
		if err != nil || !first {
			return ofStore(err)
		}
		if err := contain.Call(func() error { return handle(ctx, event) }); err != nil {
			return sink.Final(err)
		}
		return nil
	})
}

// Unavailable marks a function's error as an outage of something that it needs. It uses up no attempts.
func Unavailable(err error) error { return unavailableError{sink.Unavailable(err)} }

type unavailableError struct{ error }

func (e unavailableError) Unwrap() error { return e.error }

func blame(err error) error {
	if _, unavailable := errors.AsType[unavailableError](err); unavailable || err == nil || sink.IsRefused(err) {
		return err
	}
	return sink.Refused(err)
}

func claimOf(reader string, checkpoint persist.Cursor, events ...persist.Event) persist.Claim {
	claim := persist.Claim{Reader: reader, Checkpoint: checkpoint, Events: make([]persist.ClaimedEvent, len(events))}
	for i, event := range events {
		claim.Events[i] = persist.ClaimedEvent{
			ID: event.ID, Cursor: event.Cursor, DeadLetter: sink.DeadLetterID(reader, event.ID),
		}
	}
	return claim
}

var errNotTried = errors.New("an earlier event of its batch failed")

// oneByOne stops a batch at its first failure, so that the events before it are not handled again.
func oneByOne(deliver func(context.Context, *sink.Batch, persist.Event) error) sink.Func {
	return func(ctx context.Context, batch *sink.Batch) error {
		for i, event := range batch.Events {
			if err := deliver(ctx, batch, event); err != nil {
				errs := make(sink.EventErrors, len(batch.Events))
				for later := range errs[i:] {
					errs[i+later] = errNotTried
				}
				errs[i] = err
				return errs
			}
		}
		return nil
	}
}
