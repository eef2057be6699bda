package triggers

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// A worker puts a stream's messages to one trigger. One goroutine at a time uses it.
type worker struct {
	stream   *stream
	trigger  Trigger
	member   subscriber.Member
	restarts restarter
	call     Call
	rows     []persist.Event
}

func newWorker(s *stream, name string, trigger Trigger) (_ *worker, err error) {
	defer contain.Recover(&err)
	w := &worker{stream: s, trigger: trigger, member: subscriber.Member{ID: name, Durable: true}}
	if routed, ok := trigger.(Routed); ok {
		w.member.Route = routed.Route(s.Format)
	}
	return w, nil
}

// supervise handles messages until ctx or the stream ends, and returns why. When only this trigger fails, it rejoins
// after a backoff. Its seat is durable, so whatever it misses meanwhile is delivered again.
func (w *worker) supervise(ctx context.Context, sub *subscriber.Subscriber) error {
	for {
		started := time.Now()
		var crashed bool
		err := sub.Each(ctx, func(ctx context.Context, m *producer.Message) error {
			if err := w.evaluate(ctx, m); err != nil {
				crashed = ctx.Err() == nil
				return err
			}
			return w.store(ctx, sub, m)
		})
		if !crashed && !failedAlone(err) || ctx.Err() != nil {
			return err
		}
		w.stream.logTriggerFailure(w.member.ID, err)
		if !w.restarts.wait(ctx, started) {
			return ctx.Err()
		}
		if sub, err = w.stream.runner.manager.Subscribe(w.stream.source, w.member); err != nil {
			return err
		}
	}
}

func failedAlone(err error) bool {
	return errors.Is(err, subscriber.ErrAckTimeout) || errors.Is(err, subscriber.ErrOverflow) ||
		errors.Is(err, subscriber.ErrNotStored)
}

func (w *worker) evaluate(ctx context.Context, m *producer.Message) error {
	w.call = Call{Message: m, Stream: w.stream.name, Format: w.stream.Format, fired: w.call.fired[:0]}
	err := contain.Call(func() error { return w.trigger.Handle(ctx, &w.call) })
	w.call.Message = nil
	if err != nil && ctx.Err() != nil {
		return ctx.Err() // the trigger was interrupted, and the cause of that is what matters
	}
	return err
}

// store queues the result of the last call, bound to the held message.
func (w *worker) store(ctx context.Context, sub *subscriber.Subscriber, m *producer.Message) error {
	call := &w.call
	if len(call.fired) == 0 && !call.rejected {
		return nil
	}
	from := origin{stream: w.stream.name, messageID: m.ID, trigger: w.member.ID, key: m.Key}
	if w.stream.Format == JSON {
		from.validJSON = m.Body
	}
	var err error
	if w.rows, err = from.appendEvents(w.rows[:0], call.fired); err != nil {
		call.Reject(err.Error())
	}

	change := persist.Change{Events: w.rows}
	if call.rejected {
		change.DeadLetters = []persist.DeadLetter{deadLetter(w.stream.name, w.member.ID, m, call.reason)}
		change.Seq = sub.BindReject(w.member.ID + ": " + call.reason)
	} else {
		change.Seq = sub.Bind()
	}
	err = w.stream.runner.writer.Submit(ctx, change)
	clear(w.rows)
	clear(call.fired)
	return err
}
