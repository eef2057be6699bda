// Package service wires a configuration into a running daemon.
//
// The configuration is divided into jobs (plan.go), and each that this node should run becomes a unit (unit.go). The
// node (node.go) steers them as the file, the store and the cluster change (reconciler.go).
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/api"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/metrics"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink/task"
)

// Options are what the command line adds to a configuration.
type Options struct {
	// Drain ends the run once every stream has caught up.
	Drain bool
	// OnStored, if set, is given the events that are new after each commit. Calls may overlap. An error from it ends
	// the run.
	OnStored func([]persist.Event) error
	Version  string
	Logger   *slog.Logger
}

// A Service is one run of the daemon. It is an [api.Daemon].
type Service struct {
	config    *config.Config // as at the start, for the keys that only a restart changes
	options   Options
	started   time.Time
	log       *slog.Logger
	metrics   *metrics.Metrics
	recorder  *recorder.Recorder
	recording *recorder.Recorder // the same, or nil if it is to keep only its counters
	tasks     *task.Pool
	stranded  strandedRetries

	fail       context.CancelCauseFunc // ends the run
	registered func()                  // says that the sinks have their cursors
	merger     *txMerger
	store      atomic.Pointer[persist.Store] // nil until it is open
	storeErr   atomic.Pointer[error]         // from opening or pinging it
	catalog    atomic.Pointer[control.Catalog]
	current    context.Context // ends if the store goes back from where the catalog was read; changes only between nodes
	node       atomic.Pointer[node]
	recipients recipientTable

	reloads
	tally
	watchdog
}

// New returns a service that has connected to nothing.
func New(c *config.Config, options Options) *Service {
	s := &Service{config: c, options: options, started: time.Now(), tasks: task.NewPool(c.MaxTasks)}
	s.current = context.Background()
	s.latest.Store(c)
	s.reloaded = make(chan struct{}, 1)
	s.log = slog.New(redactingHandler{options.Logger.Handler(), s.Redact})
	if s.recorder = recorder.New(s.Redact); !c.Unrecorded {
		s.recording = s.recorder
	}
	s.metrics = metrics.New(s.figures)
	for _, stream := range c.Streams {
		s.metrics.AddStream(stream.Name)
	}
	s.storeErr.Store(new(errors.New("not connected yet")))
	return s
}

// Run works until ctx ends or, when draining, until there is nothing left to do. It must be called once.
func (s *Service) Run(ctx context.Context) (err error) {
	defer func() { err = s.redactError(err) }()
	if !s.options.Drain || s.config.HTTP.ListenSet {
		server, err := api.Listen(ctx, s.config.HTTP, s, s.recorder, s.log)
		if err != nil {
			return err
		}
		defer server.Close()
	}

	store, err := s.openStore(ctx)
	if err != nil {
		return s.explain(ctx, err)
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	ctx, s.fail = context.WithCancelCause(ctx)
	defer s.fail(nil)
	return s.explain(ctx, s.work(ctx, store))
}

func (s *Service) work(ctx context.Context, store persist.Store) error {
	s.merger = newTxMerger(fencedAppends{sqlstore.DatabaseOf(store)})
	s.store.Store(&store)
	s.followHistory()
	if err := s.withStore(ctx, func() error { return s.openCatalog(ctx) }); err != nil {
		return err
	}

	running, stop := context.WithCancel(ctx)
	var chores sync.WaitGroup
	defer chores.Wait()
	defer stop()
	chores.Go(func() { s.watchStore(running, store) })
	chores.Go(func() { s.watch(running) })
	s.registered = sync.OnceFunc(func() {
		if keep := s.config.Retention; keep > 0 {
			chores.Go(func() { persist.Retain(running, store, persist.RetentionOptions{Keep: keep, Logger: s.log}) })
		}
	})
	return s.runNodes(ctx)
}

// An outputError is a failure of [Options.OnStored].
type outputError struct{ error }

// explain gives the result of a run that ended with err. A signal is the normal end of a run, but not of a drain.
func (s *Service) explain(ctx context.Context, err error) error {
	if failure, ok := errors.AsType[outputError](context.Cause(ctx)); ok {
		return fmt.Errorf("print events: %w", failure.error)
	}
	switch {
	case ctx.Err() == nil || !errors.Is(err, context.Canceled):
		return err
	case s.options.Drain:
		return errors.New("stopped before the drain was complete")
	}
	return nil
}

// Store returns nil until the store is open.
func (s *Service) Store() persist.Store {
	if store := s.store.Load(); store != nil {
		return *store
	}
	return nil
}

// Catalog returns nil until it has been read.
func (s *Service) Catalog() *control.Catalog { return s.catalog.Load() }
