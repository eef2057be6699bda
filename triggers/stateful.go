package triggers

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/state"
)

// A stateful is the part of an instance that only a [Timed] trigger has. It makes the trigger's calls inside the
// transactions of package state, which commits their results together with the keys that they changed.
type stateful struct {
	env      *environment
	name     string
	stream   *stream // nil for a clock
	instance *instance
	trigger  Timed

	shard     *state.Shard
	timers    *state.Timers
	committer *state.Committer
}

func newStateful(i *instance, trigger Timed) (*stateful, error) {
	w := i.worker
	if w.env.state.Store == nil {
		return nil, fmt.Errorf("it keeps state, and the store (%T) is not a persist.StateReader", w.env.config.Store)
	}
	s := &stateful{env: w.env, name: w.name, stream: w.stream, instance: i, trigger: trigger}
	config := state.Config{
		Name: w.name, Options: trigger.StateOptions().internal(), Trigger: s, Caller: &i.caller, Status: &w.parking,
		Logger: w.logger(),
	}
	if stream := w.stream; stream != nil {
		config.Stream = &state.Stream{
			Name: stream.name, FormerNames: stream.formerNames, Aging: stream.aging, Redeliveries: &stream.redeliveries,
			Progress: stream.monitor.Progress(), OnEarlyTimer: stream.monitor.NoteEarlyTimer,
		}
	}
	s.shard, s.timers, s.committer = state.New(w.env.state, config)
	return s, nil
}

// now returns the time that the trigger's timers go by.
func (s *stateful) now() clock.Reading { return s.timers.Now() }

// handle calls the trigger with a message, unless it has had that before, and binds the message to the next commit.
func (s *stateful) handle(ctx context.Context, d *delivery) error {
	m := stateMessage(d)
	tx, err := s.shard.Begin(ctx, &m)
	if err != nil {
		return err
	}
	defer tx.End()
	ticket, err := s.instance.reserveResult(ctx, d.message)
	if err != nil {
		return err
	}
	defer ticket.Release()
	call := s.newCall(d, tx)
	defer call.release()
	bind := func() subscriber.Seq { return d.bind(call) }

	if tx.IsCopy() {
		// The broker may not have heard of the first rejection. It would then acknowledge this copy without passing it to
		// its dead-letter topic.
		if tx.WasRejected() {
			letter := persist.DeadLetterID(d.streamName, d.message.ID, s.name, "")
			call.Reject(fmt.Sprintf("it was rejected at an earlier delivery, for the reason in dead letter %s", letter))
		}
		return tx.Apply(nil, call.rejected, bind)
	}

	if err := s.callHandle(ctx, call, d); err != nil {
		return err
	}
	if tx.IsDropped() { // Apply would notice too, but only after the result had been counted and reported.
		return calls.ErrWorkDropped
	}
	if call.isEmpty() && d.resolves == nil {
		if !tx.Used() {
			return nil
		}
		if tx.CheckLimits() == nil { // Most calls change only keys, and have no rows to make.
			return tx.Apply(nil, false, bind)
		}
	}
	from := d.origin(s.name)
	from.dependsOnState = tx.Used()
	events := newEventBuffer()
	defer events.release()
	change := s.result(d, call, from, events)
	change.Resolved = d.resolves
	return tx.Apply(&change, call.rejected, bind)
}

func stateMessage(d *delivery) state.Message {
	m := state.Message{Stream: d.streamName, ID: d.message.ID, IsOwnDeadLetter: d.resolves != nil, Aging: d.stream.aging}
	if d.stream.isNamed(d.streamName) { // A renamed stream's messages are all looked up under its present name.
		m.Stream = d.stream.name
	}
	if p := d.parked; p != nil {
		m.ParkedAt, m.ParkedEpoch, m.Aging = p.cursor, p.epoch, p.aging
	}
	return m
}

// callHandle is [instance.callHandle], except that overdue timers make room for the message's new keys if they must.
func (s *stateful) callHandle(ctx context.Context, call *Call, d *delivery) error {
	if err := s.instance.callHandle(ctx, call, d); err != nil {
		return err
	}
	tx := call.tx
	keys := s.timers.RoomToMake(tx)
	if keys == 0 {
		return nil
	}
	call.release() // The timers' calls use the same Call, and so does the second call for the message.
	if err := s.timers.MakeRoom(ctx, tx, keys); err != nil {
		return err
	}
	return s.instance.callHandle(ctx, s.newCall(d, tx), d)
}

// newCall is [instance.newCall] with state.
func (s *stateful) newCall(d *delivery, tx *state.Txn) *Call {
	call := s.instance.newCall(d)
	call.stateful = s
	call.tx = tx
	if d != nil && d.parked != nil {
		call.arrival = s.arrivalOf(d.message, d.parked.arrival)
	}
	return call
}

// result returns the rows of a call, and counts them. If an event is not valid or the writes break a limit, the call
// has no effect but a dead letter.
func (s *stateful) result(d *delivery, call *Call, from origin, buffer *eventBuffer) persist.Change {
	err := buffer.fill(from, call.fired)
	if err == nil {
		err = call.tx.CheckLimits()
	}
	events := buffer.rows
	if err != nil {
		events = nil
		call.tx.DiscardWrites()
		call.Reject(err.Error())
	}
	s.instance.worker.noteResult(d, call, events)
	return from.change(events, call)
}

// ownResult is result for a call that has no message. The rows outlive the call, so their buffer is not a shared one.
func (s *stateful) ownResult(call *Call, key string) persist.Change {
	from := origin{stream: call.Stream, messageID: call.tx.NewID(), trigger: s.name, key: []byte(key)}
	return s.result(nil, call, from, new(eventBuffer))
}

// Start implements [state.Trigger].
func (s *stateful) Start(ctx context.Context, tx *state.Txn) (persist.Change, error) {
	starter, ok := s.trigger.(Starter)
	if !ok {
		return persist.Change{}, nil
	}
	call := s.newCall(nil, tx)
	defer func() { *call = Call{} }() // Unlike release, this frees the room for the events, of which there may be many.
	err := s.instance.caller.Invoke(ctx, func(ctx context.Context) error { return starter.Start(ctx, call) })
	if err != nil {
		return persist.Change{}, err
	}
	return s.ownResult(call, ""), nil
}

// HandleTimer implements [state.Trigger].
func (s *stateful) HandleTimer(ctx context.Context, tx *state.Txn, timer state.Timer) (persist.Change, error) {
	call := s.newCall(nil, tx)
	defer call.release()
	err := s.instance.caller.Invoke(ctx, func(ctx context.Context) error {
		return s.trigger.HandleTimer(ctx, call, Timer(timer))
	})
	if err != nil {
		return persist.Change{}, err
	}
	if tx.IsDropped() {
		return persist.Change{}, calls.ErrWorkDropped
	}
	return s.ownResult(call, timer.Key), nil
}

// RejectTimer implements [state.Trigger].
func (s *stateful) RejectTimer(tx *state.Txn, timer state.Timer, reason string) persist.Change {
	call := s.newCall(nil, tx)
	defer call.release()
	call.Reject(reason)
	return s.ownResult(call, timer.Key)
}

// NoteCrash implements [state.Trigger].
func (s *stateful) NoteCrash(err error) (restartAt time.Time, counted bool) {
	return s.instance.noteCrash(err)
}
