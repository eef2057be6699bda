package triggers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/gate"
	"github.com/triggerd/triggerd/triggers/internal/parking"
	"github.com/triggerd/triggerd/triggers/internal/state"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// An environment is what all the parts of one runner share. Its fields are never reassigned.
type environment struct {
	config  Config // with its defaults, and without its streams and triggers
	clock   *clock.Clock
	tasks   *tasks.Group
	store   *storeWriter
	manager *broker.Manager
	acks    *acks
	holds   *holds.Board
	// quarantined is signalled when the board has a quarantine to store.
	quarantined chan struct{}

	// simulated is set for a [Simulation], which has no poll loop and so no rule set.
	simulated bool

	parking *parking.Options
	state   *state.Shared
}

func newEnvironment(config Config, clock *clock.Clock) *environment {
	config = config.withDefaults()
	config.Streams, config.Clocks, config.Loops = nil, nil, nil // so that a replaced trigger can be collected
	settings, _ := config.Store.(persist.Settings)
	e := &environment{
		config: config, clock: clock, tasks: tasks.NewGroup(), store: new(storeWriter),
		holds: holds.NewBoard(settings, holds.Triggers), quarantined: make(chan struct{}, 1),
	}
	options := config.Broker
	options.Suspended = e.isSuspended
	e.manager = broker.NewManager(options)
	e.acks = &acks{manager: e.manager}

	parkingStore, canPark := config.Store.(persist.Parking)
	e.parking = &parking.Options{
		Store: parkingStore, Holds: e.holds, Tasks: e.tasks, ParkAfter: config.ParkAfter,
		Budget: config.Budget, Pages: gate.New(maxParkedPageBytes),
	}
	stateStore, _ := config.Store.(persist.StateReader)
	e.state = &state.Shared{
		Store: stateStore, Writer: e.store, Acks: e.acks, Tasks: e.tasks, Clock: clock,
		Attempts: config.Attempts, CanPark: canPark, Results: gate.New(maxResultBytes),
	}
	return e
}

func (e *environment) canPark() bool { return e.parking.Store != nil }

// isSuspended reports that no trigger is to blame for being slow just now, so no deadline may pass.
func (e *environment) isSuspended() bool {
	if e.store.Err() != nil || e.state.IsLoading() {
		return true
	}
	hostSuspended := e.config.Broker.Suspended
	return hostSuspended != nil && hostSuspended()
}

// A changeWriter is a [persist.Writer], or a simulation's replacement for one.
type changeWriter interface {
	Submit(ctx context.Context, change persist.Change) error
	Write(ctx context.Context, change persist.Change) error
	Gather(period time.Duration)
	Err() error
}

// A storeWriter passes changes to the runner's writer. That owns a goroutine, so it does not exist until the run
// begins. Only Err may be called before open.
type storeWriter struct {
	writer  atomic.Pointer[changeWriter]
	readErr atomic.Pointer[error]
}

func (s *storeWriter) open(writer changeWriter) { s.writer.Store(&writer) }

func (s *storeWriter) Submit(ctx context.Context, change persist.Change) error {
	return (*s.writer.Load()).Submit(ctx, change)
}

func (s *storeWriter) Write(ctx context.Context, change persist.Change) error {
	return (*s.writer.Load()).Write(ctx, change)
}

func (s *storeWriter) Gather(period time.Duration) { (*s.writer.Load()).Gather(period) }

// flush returns once every change that has been submitted is durable.
func (s *storeWriter) flush(ctx context.Context) error { return s.Write(ctx, persist.Change{}) }

// noteRead records the outcome of the periodic read, which notices an outage while there is nothing to write.
func (s *storeWriter) noteRead(err error) { s.readErr.Store(&err) }

// Err says why the store is taking no writes, or cannot be read.
func (s *storeWriter) Err() error {
	if writer := s.writer.Load(); writer != nil {
		if err := (*writer).Err(); err != nil {
			return err
		}
	}
	if err := s.readErr.Load(); err != nil {
		return *err
	}
	return nil
}

// acks tells the manager whether the results of messages were stored.
type acks struct {
	manager *broker.Manager
	// failures counts the calls of Fail for all streams together, since a Seq does not say which it belongs to.
	failures atomic.Int64
}

func (a *acks) Confirm(seqs ...subscriber.Seq) { a.manager.Confirm(seqs...) }

func (a *acks) Fail(seqs ...subscriber.Seq) {
	if len(seqs) > 0 {
		a.failures.Add(1)
		a.manager.Fail(seqs...)
	}
}
