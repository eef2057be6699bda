package triggers

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/parking"
)

// Status is a runner's state at one moment.
type Status struct {
	// Streams lists those that are read, by name.
	Streams []StreamStatus
	// StoreErr is why writes to the store are failing, or nil.
	StoreErr error
	// StateErr is why some trigger's state cannot be restored, or nil.
	StateErr error
	// Warnings are about the runner as a whole, such as a step of the machine's clock. They have no part in [Status.Err].
	Warnings []string
}

// StreamStatus is the state of one stream. What comes from the broker is at most a few seconds old.
type StreamStatus struct {
	Name string
	// Err is why the stream is not being read, or is blocked, or else nil.
	Err error
	// BlockedBy names the triggers that have kept a message waiting for [Config.ParkAfter], where the store cannot park.
	// The stream's other triggers may have to wait for them.
	BlockedBy []string
	// Outstanding and OutstandingBytes measure the messages that are read and not yet acknowledged.
	Outstanding, OutstandingBytes int
	// LagMessages counts the messages that are not yet acknowledged, read or not. It is negative if unknown, as while
	// the stream is down.
	LagMessages int64
	// LagAge is how long ago the oldest of those was published, or zero if there are none. While none of them has been
	// read, it is an upper bound. For messages that are another node's to read, it is a lower bound.
	LagAge time.Duration
	// LagUnknown is set while the broker cannot be asked. LagAge then says nothing of what has been published since.
	LagUnknown bool
	// Parked counts the parked messages of its triggers, as of a second ago, and MaxParked is [Stream.MaxParked]. Both
	// are zero if it has no such limit.
	Parked, MaxParked int64
	// Diagnosis is what else an operator should know. It has no part in [Status.Err].
	Diagnosis producer.Diagnosis

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Err returns what is wrong, or nil if every stream is being read and the store is taking writes.
func (s Status) Err() error {
	var errs []error
	if s.StoreErr != nil {
		errs = append(errs, fmt.Errorf("store: %w", s.StoreErr))
	}
	for _, stream := range s.Streams {
		errs = append(errs, stream.Err)
	}
	return errors.Join(append(errs, s.StateErr)...)
}

// Status does not block on any broker or store.
func (r *Runner) Status() Status {
	read := map[string]broker.Status{}
	for _, stream := range r.env.manager.Status() {
		read[stream.Key] = stream
	}
	status := Status{StoreErr: r.env.store.Err(), StateErr: r.registry.stateErr(), Warnings: r.watchdog.warnings()}
	for _, s := range r.registry.streams() {
		if !s.isIdle() {
			stream := s.status(read[s.name])
			s.describeParked(&stream, r.registry.parkedCount)
			stream.Diagnosis.Warnings = append(stream.Diagnosis.Warnings, s.fields.Warnings()...)
			status.Streams = append(status.Streams, stream)
		}
	}
	return status
}

// status takes the manager's status of the stream.
func (s *stream) status(read broker.Status) StreamStatus {
	report := s.monitor.Report(read)
	blockers, blockedErr := s.blockers()
	return StreamStatus{
		Name: s.name, Err: cmp.Or(report.Err, s.expander.err(), blockedErr), BlockedBy: blockers,
		Outstanding: read.Outstanding, OutstandingBytes: read.OutstandingBytes,
		LagMessages: report.LagMessages, LagAge: report.LagAge, LagUnknown: report.LagUnknown,
		Diagnosis: report.Diagnosis,
	}
}

// Lanes is [broker.Manager.Lanes] for one of the streams. The holders are its triggers.
func (r *Runner) Lanes(stream string, limit int) []broker.Lane {
	return r.env.manager.Lanes(stream, limit)
}

// TriggerStatus is the state of one trigger. Its counts are since it was added to the runner.
type TriggerStatus struct {
	Name  string
	Phase Phase
	// Reason says why it is not live.
	Reason string
	// Hold is set while it is paused or quarantined.
	Hold *persist.Hold
	// Parked counts its messages in the store. It is up to a second old.
	Parked int64
	// Calls counts those of its present definition, for messages and timers. Fired counts events, copies included.
	Calls, Fired, Rejected, Crashes int64
	LastFired                       time.Time
	// Keys and MaxKeys are zero unless it is [Timed].
	Keys, MaxKeys int

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Phase says whether a trigger takes messages as they come. In any but the first they are parked, or they wait if
// the store cannot park.
type Phase int

const (
	// Live is the normal phase.
	Live Phase = iota
	// Held is paused or quarantined.
	Held
	// Restarting is waiting out the backoff after a crash, or for its state to be restored.
	Restarting
	// Stuck is in a call that has lasted longer than [Config.ParkAfter].
	Stuck
	// CatchingUp is working through its parked messages.
	CatchingUp
)

// String returns "live", "held", "restarting", "stuck" or "catching up".
func (p Phase) String() string {
	if p < Live || p > CatchingUp {
		return fmt.Sprintf("Phase(%d)", int(p))
	}
	return [...]string{"live", "held", "restarting", "stuck", "catching up"}[p]
}

// Triggers yields the status of each trigger, by name. It does not block on any trigger, broker or store.
func (r *Runner) Triggers() iter.Seq[TriggerStatus] {
	return func(yield func(TriggerStatus) bool) {
		for e := range r.registry.entries.all() {
			if !yield(e.status(r.registry.parkedCount(e.name))) {
				return
			}
		}
	}
}

// SeparateTriggers is Triggers without the match triggers that are live in their streams' rule sets. So it has every
// trigger that is not live, and every one with state, and it is quick however many plain ones there are.
func (r *Runner) SeparateTriggers() iter.Seq[TriggerStatus] {
	return func(yield func(TriggerStatus) bool) {
		for w := range r.registry.workers.all() {
			if !yield(w.status(r.registry.parkedCount(w.name))) {
				return
			}
		}
	}
}

// Trigger returns the status of one trigger, and whether it exists.
func (r *Runner) Trigger(name string) (status TriggerStatus, ok bool) {
	if e := r.registry.entries.find(name); e != nil {
		return e.status(r.registry.parkedCount(name)), true
	}
	return status, false
}

func (e *entry) status(parked int64) TriggerStatus {
	s := TriggerStatus{
		Name: e.name, Parked: parked, Fired: e.fired.Load(), Rejected: e.rejected.Load(), Crashes: e.crashes.Load(),
	}
	if at := e.lastFired.Load(); at != 0 {
		s.LastFired = time.Unix(0, at)
	}
	_, row, w := e.definition()
	if w != nil {
		w.describe(&s)
	}
	if row != nil {
		s.Calls = row.calls.Load()
	}
	return s
}

// describe adds to a status what only a worker has.
func (w *worker) describe(s *TriggerStatus) {
	i := w.current()
	s.Calls = i.caller.Count()
	if i.stateful != nil {
		s.Keys, s.MaxKeys = i.stateful.shard.Keys()
	}

	machine := w.parking.Status()
	stuckFor := i.watch.StuckFor()
	stateErr := i.stateErr()
	switch {
	case machine.Hold != nil:
		s.Phase, s.Reason, s.Hold = Held, machine.Reason, machine.Hold
	case stuckFor >= w.env.config.ParkAfter:
		s.Phase, s.Reason = Stuck, fmt.Sprintf("a call has not returned after %v", stuckFor.Round(time.Second))
	case stateErr != nil:
		s.Phase, s.Reason = Restarting, stateErr.Error()
	case machine.Restarting:
		s.Phase, s.Reason = Restarting, machine.Reason
	case machine.State != parking.Live:
		s.Phase, s.Reason = CatchingUp, machine.Reason
	}
}
