package service

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A unit is a job at work: a runner, or else a dispatcher.
type unit struct {
	runner     *triggers.Runner
	dispatcher *sink.Dispatcher
	engine     engine // whichever of the two it is
	store      *unitStore
	stop       context.CancelFunc
	stopping   atomic.Bool
	done       chan struct{}
	err        error // to be read once done is closed

	// The rest belongs to the steering.
	job   *unitSpec
	sinks []string // those that a sink's outputs may go to
}

type engine interface {
	Run(context.Context) error
	Refresh(context.Context) error
	Abort()
}

// newUnit connects to nothing but the store. lease is nil if the job needs none.
func (s *Service) newUnit(ctx context.Context, p *plan, j *unitSpec, lease *cluster.Lease) (u *unit, err error) {
	u = &unit{job: j, done: make(chan struct{}), sinks: p.sinkNames()}
	u.store = &unitStore{
		storeReader: s.Store(), db: s.database(), merger: s.merger, rolledBack: s.current.Done(), redact: s.Redact,
		recipients: &s.recipients,
		onLeaseLost: func(refusal error) {
			s.metrics.OnFenced()
			s.log.Error("a stale write was refused", "error", refusal)
			u.abort()
		},
	}
	if j.sink != nil {
		u.dispatcher, err = s.newDispatcher(ctx, u)
		u.engine = u.dispatcher
	} else {
		u.runner, err = s.newRunner(ctx, p, u)
		u.engine = u.runner
	}
	u.store.lease.Store(lease)
	return u, err
}

func (s *Service) newRunner(ctx context.Context, p *plan, u *unit) (*triggers.Runner, error) {
	c := triggers.Config{
		Store:      u.store,
		Broker:     broker.Options{OnPoll: s.onPoll, OnAdvance: s.onAdvance},
		OnHandling: s.onHandling, OnCommit: s.onCommit,
		ShutdownTimeout: s.config.ShutdownTimeout, DrainPatience: s.config.DrainTimeout, Logger: s.log,
	}
	if s.recording != nil {
		c.OnReceive = s.recording.Received
	}
	configured := u.job.stream
	if configured == nil {
		c.Clocks = map[string]triggers.Timed{}
		for _, t := range u.job.triggers {
			c.Clocks[t.Name] = t.Clock
		}
		return triggers.NewRunner(c)
	}

	stream := configured.Unopened()
	var err error
	if stream.FormerNames, err = s.formerNames(ctx, configured, p.config.Streams); err != nil {
		return nil, err
	}
	stream.Open, err = configured.Broker.Opener(config.Environment{
		Stream: configured.Name, Logger: s.log.With("stream", configured.Name),
		Checkpoints: u.store, MaxBodyBytes: configured.MaxBodyBytes, Retention: s.config.Retention,
	})
	if err != nil {
		return nil, err
	}
	for _, t := range u.job.triggers {
		stream.Triggers[t.Name] = t.Trigger
	}
	c.Streams = map[string]triggers.Stream{configured.Name: stream}
	return triggers.NewRunner(c)
}

func (s *Service) newDispatcher(ctx context.Context, u *unit) (_ *sink.Dispatcher, err error) {
	configured := u.job.sink
	target := configured.Target
	target.Triggers = u.job.feeds
	target.Sink, err = configured.Destination.Sink(config.SinkEnvironment{
		Sink: configured.Name, Dir: s.config.Dir, Tasks: s.tasks, Recorder: s.recording,
		Logger: s.log.With("sink", configured.Name),
	})
	if err != nil {
		return nil, err
	}
	c := sink.Config{
		Store: u.store, Targets: map[string]sink.Target{configured.Name: target}, Elsewhere: u.sinks,
		OnCommit:        s.onCommit,
		ShutdownTimeout: s.config.ShutdownTimeout, DrainPatience: s.config.DrainTimeout, Logger: s.log,
	}
	if s.recording != nil {
		c.OnAttempt = s.recording.Attempted
	}
	return sink.NewDispatcher(ctx, c)
}

// start runs the unit until it is asked to stop, or aborts it when alive ends. onDone is called last.
func (u *unit) start(alive context.Context, drain bool, onDone func()) {
	var running context.Context
	running, u.stop = context.WithCancel(context.WithoutCancel(alive))
	run := u.engine.Run
	if drain && u.runner != nil {
		run = u.runner.Drain
	}
	go func() {
		defer onDone()
		defer close(u.done)
		defer context.AfterFunc(alive, u.engine.Abort)()
		u.err = run(running)
	}()
}

// finish has the unit complete what is in flight, and stop. It does not wait.
func (u *unit) finish() {
	u.stopping.Store(true)
	u.stop()
}

func (u *unit) abort() {
	u.stopping.Store(true)
	u.engine.Abort()
}

func (u *unit) isDone() bool {
	select {
	case <-u.done:
		return true
	default:
		return false
	}
}

// fits reports whether the unit can become the job without a restart.
func (u *unit) fits(p *plan, j *unitSpec) bool {
	if j == nil || j.digest != u.job.digest {
		return false
	}
	if j.sink == nil {
		return true
	}
	// Its program may address an output to any sink, and the dispatcher has to know of that one.
	_, forwards := j.sink.Destination.(config.Forwarder)
	unknown := func(name string) bool { return !slices.Contains(u.sinks, name) }
	return !forwards || !slices.ContainsFunc(p.sinkNames(), unknown)
}

// become changes the unit's triggers to those of a job that it fits.
func (u *unit) become(j *unitSpec) error {
	if j == u.job {
		return nil
	}
	var err error
	if u.dispatcher != nil {
		err = u.dispatcher.SetTriggers(j.sink.Name, j.feeds)
	} else if changes := changesBetween(u.job.triggers, j.triggers); len(changes) > 0 {
		err = u.runner.Apply(changes...)
	}
	if err == nil {
		u.job = j
	}
	return err
}

func changesBetween(before, after []*config.Trigger) (changes []triggers.Change) {
	running := make(map[string]config.Digest, len(before))
	for _, t := range before {
		running[t.Name] = t.Digest
	}
	for _, t := range after {
		if digest, known := running[t.Name]; !known || digest != t.Digest {
			changes = append(changes, triggers.Change{Name: t.Name, Stream: t.Stream, Trigger: t.Trigger, Clock: t.Clock})
		}
		delete(running, t.Name)
	}
	for name := range running {
		changes = append(changes, triggers.Change{Name: name})
	}
	return changes
}
