package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/daemon/api"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/internal/daemon/metrics"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/daemon/redact"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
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
	// DroppedLogLines, if set, counts the lines that Logger could not write.
	DroppedLogLines func() int64
}

// A Service is one run of the daemon. It starts and stops the parts, and as an [api.Daemon] passes questions on to
// them.
type Service struct {
	config  *config.Config // as at the start, for the keys that only a restart changes
	options Options
	log     *slog.Logger

	file     *configFile
	reloader *reloader
	store    *storeMonitor
	current  *currentNode
	reporter *reporter
	stored   *eventSignal

	counter  *counts.Counter
	metrics  *metrics.Metrics
	recorder *recorder.Recorder
	history  *history.History
	saver    *statusSaver
	tasks    *task.Pool
	budget   *budget.Budget
}

// New returns a service that has connected to nothing.
func New(c *config.Config, options Options) *Service {
	file := newConfigFile(c)
	log := redact.Func(file.redact).Logger(options.Logger)
	s := &Service{
		config: c, options: options, log: log,
		file: file, reloader: newReloader(file, log), store: newStoreMonitor(log),
		current: new(currentNode), stored: new(eventSignal),
		counter: counts.New(log), recorder: recorder.New(file.redact), tasks: task.NewPool(c.MaxTasks),
		budget: budget.New(c.BufferMemory),
	}
	s.history = new(history.History)
	s.saver = &statusSaver{
		node: s.current, catalog: s.Catalog, redact: file.redact, log: log,
		tally: newTally(totals.NewTable(), s.counter), history: s.history,
	}
	s.reporter = &reporter{
		version: options.Version, started: time.Now(), config: c, redact: file.redact, log: log,
		node: s.current, reloads: s.reloader, store: s.store, counter: s.counter, tasks: s.tasks,
		tally: s.saver.tally, saved: s.saver, stalls: newStallDetector(c.StallAfter, log),
	}
	s.metrics = newMetrics(s.reporter)
	s.metrics.WatchLog(options.DroppedLogLines)
	s.metrics.SetStreams(c.Names("streams"))
	return s
}

// Run works until ctx ends or, when draining, until there is nothing left to do. It must be called once.
func (s *Service) Run(ctx context.Context) (err error) {
	defer func() { err = redact.Func(s.Redact).Error(err) }()
	if !s.options.Drain || s.config.HTTP.ListenSet {
		server, err := api.Listen(ctx, s.config.HTTP, s, s.recorder, s.log)
		if err != nil {
			return err
		}
		defer server.Close()
		s.reloader.serving(server.SetToken)
		s.reporter.address.Store(new(server.URL()))
	}

	// The files are watched before the store is open, since a new password may be what opening it needs.
	watching, stopWatching := context.WithCancel(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer stopWatching()
	watcher.Go(func() { (&fileWatcher{reloader: s.reloader}).run(watching) })

	var store persist.Store
	err = s.retryWhileStoreIsDown(ctx, func() (err error) {
		store, err = s.reloader.storeLocation().Open(ctx)
		return err
	})
	if err != nil {
		return s.result(ctx, err)
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	return s.work(ctx, store)
}

// work is the part of Run for which the store is open.
func (s *Service) work(ctx context.Context, store persist.Store) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s.store.opened(store)
	if err := s.retryWhileStoreIsDown(ctx, func() error { return s.reloader.openCatalog(ctx, store) }); err != nil {
		return s.result(ctx, err)
	}

	s.saver.start(ctx, sqlstore.DatabaseOf(store))
	defer s.saveLastStatus(ctx)
	backgroundCtx, stopBackground := context.WithCancel(ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stopBackground()
	background.Go(func() { s.store.watch(backgroundCtx, s.current) })
	background.Go(func() { s.reporter.watch(backgroundCtx, s.sample) })
	background.Go(func() { s.saver.run(backgroundCtx) })
	// Retention starts only once the sinks have their cursors. Before that it could delete events that a new sink must
	// get.
	startRetention := sync.OnceFunc(func() {
		if keep := s.config.Retention; keep > 0 {
			background.Go(func() { persist.Retain(backgroundCtx, store, persist.RetentionOptions{Keep: keep, Logger: s.log}) })
		}
	})

	notifier := &notifier{node: s.current, stored: s.stored, onStored: s.options.OnStored, fail: fail}
	observer := &observer{metrics: s.metrics, counter: s.counter, notifier: notifier}
	if !s.config.Unrecorded {
		observer.recorder = s.recorder
	}
	for {
		member, err := s.join(ctx, store)
		if err == nil {
			err = s.newNode(store, member, observer, startRetention).run(ctx)
		}
		rejoins := errors.Is(err, cluster.ErrLapsed) || errors.Is(err, errRolledBack)
		if !rejoins || ctx.Err() != nil || s.options.Drain {
			return s.result(ctx, err)
		}
	}
}

// sample is called once a second.
func (s *Service) sample(status *report.Status) {
	s.history.Add(status)
	s.recorder.Tick()
}

// saveLastStatus is skipped while the store is down, where it would only make the stop longer.
func (s *Service) saveLastStatus(ctx context.Context) {
	if s.store.err() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	s.saver.finish(ctx)
}

// join enters the cluster. If the store has been rolled back since the catalog was read, it first reads that again.
func (s *Service) join(ctx context.Context, store persist.Store) (member *membership, err error) {
	identity := cluster.NodeReport{Version: s.options.Version, Started: s.reporter.started}
	err = s.retryWhileStoreIsDown(ctx, func() error {
		joinCtx, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		if _, err := store.LastCursor(joinCtx); err != nil { // this call is what discovers a rollback
			return err
		}
		if s.reloader.untilRollback().Err() != nil {
			s.store.logRollback()
			if err := s.reloader.openCatalog(ctx, store); err != nil {
				return err
			}
		}
		member, err = joinCluster(joinCtx, store, s.config.Cluster, identity, s.reporter, s.log)
		return err
	})
	if err == nil {
		s.store.setErr(nil)
	}
	return member, err
}

// newNode puts together the parts that last for one membership.
func (s *Service) newNode(store persist.Store, member *membership, observer *observer, sinksRegistered func()) *node {
	untilRollback, recipients, db := s.reloader.untilRollback(), new(recipientTable), sqlstore.DatabaseOf(store)
	factory := &unitFactory{
		budget: s.budget,
		config: s.config, store: store, merger: newTxMerger(fencedAppends{db}), recipients: recipients,
		rolledBack: untilRollback.Done(), observer: observer, tally: s.saver.tally, tasks: s.tasks,
		redact: s.Redact, log: s.log,
	}
	planner := &planner{
		store: store, retains: s.config.Retention > 0, sinksRegistered: sinksRegistered,
		recipients: recipients, metrics: s.metrics, log: s.log,
	}
	n := &node{
		member: member, untilRollback: untilRollback, metrics: s.metrics, log: s.log,
		reloaded: s.reloader.reloaded, catalogChanged: s.Catalog().Changed(),
		reconciler: newReconciler(reconcilerParts{
			member: member, catalog: s.Catalog(), planner: planner, factory: factory, current: s.current,
			draining: s.options.Drain, log: s.log,
		}),
	}
	if s.options.Drain {
		n.drain = &drain{timeout: s.config.DrainTimeout, member: member, counter: s.counter, status: s.reporter}
	}
	return n
}

// retryWhileStoreIsDown repeats a step of starting up: for ever, or in a drain for the drain timeout.
func (s *Service) retryWhileStoreIsDown(ctx context.Context, step func() error) error {
	return stores.Retrier{
		Location: s.config.StoreLocation(), GivesUp: s.options.Drain, Timeout: s.config.DrainTimeout,
		Logger: s.log, OnError: s.store.setErr,
	}.Do(ctx, step)
}

// result gives the result of a run that ended with err. A signal is the normal end of a run, but not of a drain.
func (s *Service) result(ctx context.Context, err error) error {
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

// The methods below may be called at any time. None but Reload blocks.

// Reload applies the streams, triggers and sinks that load returns. If that fails, or a stored trigger needs something
// that they lack, nothing changes. It logs the result.
func (s *Service) Reload(load func() (*config.Config, error)) { s.reloader.reload(load) }

// Store returns nil until the store is open.
func (s *Service) Store() persist.Store { return s.store.get() }

// Catalog returns nil until it has been read.
func (s *Service) Catalog() *control.Catalog { return s.reloader.catalog.Load() }

// TriggerKinds lists those that a trigger may name.
func (s *Service) TriggerKinds() []config.TriggerKind { return s.config.TriggerKinds() }

// Stored returns a channel that is closed when this node next stores events.
func (s *Service) Stored() <-chan struct{} { return s.stored.next() }

// Redact hides the configuration's secrets in the text of an error.
func (s *Service) Redact(text string) string { return s.file.redact(text) }

// Metrics returns the handler of /metrics.
func (s *Service) Metrics() http.Handler { return s.metrics.Handler() }

// Totals counts the work of the run so far.
func (s *Service) Totals() counts.Totals { return s.counter.Totals() }

// Status describes the whole cluster. What other nodes run is as they last told the store.
func (s *Service) Status() report.Status { return s.reporter.status() }

// History returns the last ten minutes of the status's counters and lag, oldest first.
func (s *Service) History() []history.Sample { return s.history.Samples() }

// Ready returns why this node is not reading what it should, or cannot store.
func (s *Service) Ready() error { return s.reporter.ready() }

// Describe adds their counts, and what the nodes know of their state, to triggers from the catalog.
func (s *Service) Describe(all []report.Trigger) { s.reporter.describeTriggers(all) }

// Streams merges the status of this node's runners.
func (s *Service) Streams() triggers.Status { return s.reporter.runnerStatus() }

// Sinks lists the status of this node's dispatchers.
func (s *Service) Sinks() []sink.Status { return s.current.state().sinkStatus() }

// Budget returns the memory that the node's streams, sinks and clients share.
func (s *Service) Budget() *budget.Budget { return s.budget }
