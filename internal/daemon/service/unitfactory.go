package service

import (
	"context"
	"log/slog"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
)

// A unitFactory builds the units of one node.
type unitFactory struct {
	config     *config.Config // as at the start, for the keys that only a restart changes
	store      persist.Store  // unfenced, so no unit may be given it
	merger     *txMerger
	recipients *recipientTable
	rolledBack <-chan struct{}
	observer   *observer
	tally      *tally
	tasks      *task.Pool
	budget     *budget.Budget
	redact     func(string) string
	log        *slog.Logger
}

// newUnit returns a unit that is ready to start, and has connected to nothing but the store. lease is nil if the unit
// needs none.
func (f *unitFactory) newUnit(ctx context.Context, p *plan, spec *unitSpec, lease *cluster.Lease) (*unit, error) {
	u := &unit{spec: spec, done: make(chan struct{}), knownSinks: p.config.SinkNames()}
	u.store = &unitStore{
		storeReader: f.store, db: sqlstore.DatabaseOf(f.store), merger: f.merger, recipients: f.recipients,
		redact: f.redact, rolledBack: f.rolledBack,
		onLeaseLost: func(refusal error) {
			f.observer.onFenced()
			f.log.Error("a stale write was refused", "error", refusal)
			u.abort()
		},
	}
	var err error
	if spec.sink != nil {
		u.dispatcher, err = f.newDispatcher(ctx, spec, u.store, u.knownSinks)
		u.engine = u.dispatcher
	} else {
		u.runner, err = f.newRunner(ctx, p, spec, u.store)
		u.engine = u.runner
	}
	if err != nil {
		return nil, err
	}
	// The lease comes last, because a write that it refuses aborts the engine, and until now there was none.
	u.store.lease.Store(lease)
	f.tally.follow(u)
	return u, nil
}

func (f *unitFactory) newRunner(
	ctx context.Context, p *plan, spec *unitSpec, store *unitStore,
) (*triggers.Runner, error) {
	c := triggers.Config{
		Store: store, ShutdownTimeout: f.config.ShutdownTimeout, DrainPatience: f.config.DrainTimeout, Logger: f.log,
		Budget: f.budget,
	}
	f.observer.observeRunner(&c)
	configured := spec.stream
	if configured == nil {
		c.Clocks = map[string]triggers.Timed{}
		for t := range spec.triggers.Values() {
			c.Clocks[t.Name] = t.Clock
		}
		return triggers.NewRunner(c)
	}

	configured.LogDecodingTo(f.log.With("stream", configured.Name))
	stream := configured.Unopened()
	var err error
	if stream.FormerNames, err = formerNames(ctx, f.store, f.log, configured, p.config.Streams); err != nil {
		return nil, err
	}
	if err := awaitFormerOwner(ctx, f.store, spec, stream.FormerNames); err != nil {
		return nil, err
	}
	stream.Open, err = configured.Broker.Opener(config.Environment{
		Stream: configured.Name, Logger: f.log.With("stream", configured.Name),
		Checkpoints: store, MaxBodyBytes: configured.MaxBodyBytes, Retention: f.config.Retention,
	})
	if err != nil {
		return nil, err
	}
	for t := range spec.triggers.Values() {
		stream.Triggers[t.Name] = t.Trigger
	}
	c.Streams = map[string]triggers.Stream{configured.Name: stream}
	return triggers.NewRunner(c)
}

func (f *unitFactory) newDispatcher(
	ctx context.Context, spec *unitSpec, store *unitStore, allSinks []string,
) (*sink.Dispatcher, error) {
	configured := spec.sink
	destination, err := configured.Destination.Sink(config.SinkEnvironment{
		Sink: configured.Name, Dir: configured.Dir, Vars: configured.Vars, Tasks: f.tasks, Recorder: f.observer.recorder,
		Logger: f.log.With("sink", configured.Name),
		// The struct hides the store's other methods, which are not promised to a user's sink.
		Store: struct{ persist.Transactor }{store},
	})
	if err != nil {
		return nil, err
	}
	target := configured.Target
	target.Sink, target.Triggers = destination, spec.triggerNames()
	c := sink.Config{
		Store: store, Targets: map[string]sink.Target{configured.Name: target}, Elsewhere: allSinks,
		ShutdownTimeout: f.config.ShutdownTimeout, DrainPatience: f.config.DrainTimeout, Logger: f.log,
		Budget: f.budget,
	}
	f.observer.observeDispatcher(&c)
	return sink.NewDispatcher(ctx, c)
}
