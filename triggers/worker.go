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

// A worker puts a stream's messages to one trigger.
type worker struct {
	stream   *stream
	trigger  Trigger
	keeper   *keeper // nil unless the trigger is Timed
	member   subscriber.Member
	restarts restarter
	stuckOn  string // the ID of a message that the trigger failed on and has not handled since

	turn turn // guards the trigger and the fields below, unless there is a keeper
	call Call
	rows []persist.Event
}

func newWorker(s *stream, name string, trigger Trigger) (_ *worker, err error) {
	defer contain.Recover(&err)
	w := &worker{stream: s, trigger: trigger, turn: newTurn(), member: subscriber.Member{ID: name, Durable: true}}
	if routed, ok := trigger.(Routed); ok {
		w.member.Route = routed.Route(s.Format)
	}
	if timed, ok := trigger.(Timed); ok {
		w.keeper, err = newKeeper(s.runner, s, name, timed)
	}
	return w, err
}

// supervise handles messages until ctx or the stream ends, and returns why. When only this trigger fails, it rejoins
// after a backoff. Its seat is durable, so whatever it misses meanwhile is delivered again.
func (w *worker) supervise(ctx context.Context, sub *subscriber.Subscriber) error {
	for {
		started, overcame := time.Now(), w.stuckOn == ""
		err := sub.Each(ctx, func(ctx context.Context, m *producer.Message) error {
			err := w.handle(ctx, delivery{message: m, holder: sub})
			if err == nil && m.ID == w.stuckOn {
				w.stuckOn, overcame = "", true
			} else if err != nil && w.stuckOn == "" {
				w.stuckOn = m.ID
			}
			return err
		})
		if !failedAlone(err) || ctx.Err() != nil {
			return err
		}
		w.stream.logTriggerFailure(w.member.ID, err, overcame)
		if !w.restarts.wait(ctx, started) {
			return ctx.Err()
		}
		if sub, err = w.stream.runner.manager.Subscribe(w.stream.source, w.member); err != nil {
			return err
		}
	}
}

func failedAlone(err error) bool {
	_, crashed := errors.AsType[crashError](err)
	return crashed || errors.Is(err, subscriber.ErrAckTimeout) || errors.Is(err, subscriber.ErrOverflow) ||
		errors.Is(err, subscriber.ErrNotStored)
}

// A delivery is a message that a subscriber holds, or else one from the dead letters.
type delivery struct {
	message  *producer.Message
	holder   *subscriber.Subscriber
	resolves []persist.ID // the trigger's own dead letter, which the result replaces
}

// bind returns the Seq that the broker waits for, if there is a broker.
func (d delivery) bind(call *Call) subscriber.Seq {
	switch {
	case d.holder == nil:
		return 0
	case call.rejected:
		return d.holder.BindReject(call.Trigger + ": " + call.reason)
	}
	return d.holder.Bind()
}

// handle puts a message to the trigger, and queues the result bound to the message.
func (w *worker) handle(ctx context.Context, d delivery) error {
	if w.keeper != nil {
		return w.keeper.handle(ctx, d)
	}
	if err := w.turn.take(ctx); err != nil {
		return err
	}
	defer w.turn.give()
	call, m := &w.call, d.message
	*call = Call{
		Message: m, Trigger: w.member.ID, Stream: w.stream.name, Format: w.stream.Format,
		fired: call.fired[:0], stateless: true, now: w.stream.runner.virtualNow,
	}
	defer call.release()
	if err := call.put(ctx, w.trigger); err != nil || call.empty() && d.resolves == nil {
		return err
	}

	from := w.stream.origin(w.member.ID, m)
	var err error
	if w.rows, err = from.appendEvents(w.rows[:0], call.fired); err != nil {
		call.Reject(err.Error())
	}
	defer clear(w.rows)
	change := persist.Change{Events: w.rows, Resolved: d.resolves, Seq: d.bind(call)}
	if call.rejected {
		change.DeadLetters = []persist.DeadLetter{from.deadLetter(m, call.reason)}
	}
	return w.stream.runner.output.Submit(ctx, change)
}

// A crashError is an error or a panic of a trigger's own.
type crashError struct{ error }

func (c crashError) Unwrap() error { return c.error }

// put calls a trigger with the message.
func (c *Call) put(ctx context.Context, trigger Trigger) error {
	err := contain.Call(func() error { return trigger.Handle(ctx, c) })
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err() // the trigger was interrupted, and the cause of that is what matters
	}
	return crashError{err}
}

func (c *Call) empty() bool { return len(c.fired) == 0 && !c.rejected }

// release lets go of the message, and of whatever may point into it, while keeping the slices for the next call.
func (c *Call) release() {
	c.Message = nil
	clear(c.fired)
	clear(c.writes)
}
