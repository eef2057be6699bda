package triggers

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/monitor"
	"github.com/triggerd/triggerd/triggers/internal/redrive"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// shortShutdown replaces the shutdown timeout after an abort, or after a drain has given up. Whatever is down is not
// about to come back, so a longer wait would be of no use.
const shortShutdown = 3 * time.Second

// A Runner reads each stream once for all its triggers, stores what they fire, and only then lets the broker be
// acknowledged. A stream or store that fails is retried with backoff, and nothing is lost meanwhile. While a trigger is
// paused, crashing, slow or quarantined, its messages are parked in the store and the stream goes on; it gets them in
// order when it is back.
//
// Call Run or Drain, once. The other methods may be called at any time.
type Runner struct {
	env       *environment
	registry  *registry
	refresher *refresher
	watchdog  *watchdog
	redriver  *redrive.Redriver // nil if the store cannot list dead letters

	hasRun   atomic.Bool
	abortCtx context.Context
	abort    context.CancelFunc
}

// NewRunner checks a configuration. It starts nothing.
func NewRunner(config Config) (*Runner, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	r := new(Runner)
	hostOnAdvance := config.Broker.OnAdvance
	config.Broker.OnAdvance = func(advance broker.Advance) {
		if s := r.registry.stream(advance.Key); s != nil { // A removed stream still advances what it has settled.
			s.noteAdvance(advance)
		}
		if hostOnAdvance != nil {
			hostOnAdvance(advance)
		}
	}
	r.env = newEnvironment(config, clock.New(nil))
	var err error
	if r.registry, err = newRegistry(r.env, config); err != nil {
		return nil, err
	}
	r.refresher = newRefresher(r.env, r.registry)
	r.watchdog = &watchdog{env: r.env, registry: r.registry}
	r.redriver = newRedriver(r.env, r.registry)
	r.abortCtx, r.abort = context.WithCancel(context.Background())
	return r, nil
}

// Run works until ctx ends. It then stops reading, and stores and acknowledges the messages in flight. It returns an
// error only if it could not do that within the shutdown timeout; those messages are then delivered again.
func (r *Runner) Run(ctx context.Context) error {
	return r.run(ctx, monitor.RunningPeriod, func(ctx context.Context) error {
		<-ctx.Done()
		return nil
	})
}

// Drain works until every stream has caught up, the parked messages are handled and the timers that are due have fired,
// and then shuts down as Run does. A paused trigger's messages stay parked, and so do a quarantined one's, which is an
// error. Each source must be a producer.BacklogReporter. Drain gives up on a stream that has been failing for
// [Config.DrainPatience], lets the others finish, and returns the causes. If ctx ends first, its error is returned.
func (r *Runner) Drain(ctx context.Context) error {
	d := drainer{env: r.env, registry: r.registry, refresher: r.refresher, redriver: r.redriver}
	return r.run(ctx, monitor.DrainingPeriod, d.wait)
}

// Abort ends the run without finishing what is in flight, as when another process has taken over. It does not wait.
func (r *Runner) Abort() { r.abort() }

// run starts the work, calls wait, and shuts down.
func (r *Runner) run(ctx context.Context, probePeriod time.Duration, wait func(context.Context) error) error {
	if r.hasRun.Swap(true) {
		return errors.New("the runner has already been run")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stopWatchingAbort := context.AfterFunc(r.abortCtx, cancel)
	defer stopWatchingAbort()

	closeShares := r.env.useBudget()
	defer closeShares()
	config := &r.env.config
	writer := persist.NewWriter(config.Store, persist.WriterOptions{
		Confirm: r.env.acks.Confirm, Fail: r.env.acks.Fail, OnCommit: config.OnCommit, Logger: config.Logger,
		Budget: config.Budget,
	})
	r.env.store.open(writer)
	r.env.tasks.Go(func(workCtx context.Context) {
		if r.start(probePeriod) {
			r.watchdog.run(workCtx) // This is the task that [tasks.Group.StopWork] needs to last until the end.
		}
	})

	err := wait(ctx)
	timeout := config.ShutdownTimeout
	if gaveUp := err != nil && ctx.Err() == nil; gaveUp {
		timeout = min(timeout, shortShutdown)
	}
	shutdownErr := r.shutDown(writer, timeout)
	if err != nil {
		return err
	}
	return shutdownErr
}

// start begins the work. It reports false if the shutdown has begun first.
func (r *Runner) start(probePeriod time.Duration) bool {
	// No message may be read until the store has said which triggers are held or have parked messages. A new message
	// would otherwise overtake those.
	ctx := r.env.tasks.Background()
	backoff := retry.New(tasks.MinBackoff, tasks.MaxBackoff/2)
	for r.refresher.refresh(ctx) != nil {
		if retry.Sleep(ctx, backoff.NextBackOff()) != nil {
			return false
		}
	}
	if !r.registry.start(probePeriod) {
		return false
	}
	r.env.tasks.GoBackground(r.refresher.run)
	if r.redriver != nil {
		r.env.tasks.GoBackground(r.redriver.Run)
	}
	return true
}

func (r *Runner) shutDown(writer *persist.Writer, timeout time.Duration) error {
	r.registry.stop()

	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	// An abort ends storeCtx at once, and leaves a short time for closing the sources.
	storeCtx, cancelStore := context.WithCancel(ctx)
	defer cancelStore()
	stopWatchingAbort := context.AfterFunc(r.abortCtx, func() {
		cancelStore()
		_ = retry.Sleep(ctx, shortShutdown) // The sleep ends with the shutdown.
		cancel()
	})
	defer stopWatchingAbort()
	finishCtx, cancelFinish := context.WithTimeout(storeCtx, timeout*2/3) // The rest is for closing the sources.
	defer cancelFinish()

	errs := []error{r.finishInFlight(finishCtx)}
	// Stopping the manager wakes every subscriber at once, and there is nothing left for their consumers to do.
	r.env.tasks.StopLaunchers()
	errs = append(errs, r.env.manager.Stop(ctx))
	if !r.env.tasks.StopWork(ctx) {
		errs = append(errs, r.stillRunning())
	}
	errs = append(errs, writer.Close(storeCtx))
	errs = append(errs, r.env.holds.Save(storeCtx))
	return errors.Join(errs...)
}

// stillRunning names what has outlasted the shutdown.
func (r *Runner) stillRunning() error {
	var errs []error
	for w := range r.registry.workers.all() {
		if w.current().caller.InCall() {
			errs = append(errs, fmt.Errorf("trigger %q is ignoring its context and is still running", w.name))
		}
	}
	for _, s := range r.registry.streams() {
		if s.monitor.IsAsking() {
			errs = append(errs, fmt.Errorf("stream %q: its source has stopped answering", s.name))
		}
	}
	if len(errs) == 0 {
		return errors.New("a call to a trigger, a source or the store is ignoring its context and is still running")
	}
	return errors.Join(errs...)
}

// finishInFlight stops the polling, and waits for what has been read to be stored and acknowledged.
func (r *Runner) finishInFlight(ctx context.Context) error {
	drainErr := r.env.manager.Drain(ctx)
	if drainErr != nil {
		drainErr = fmt.Errorf("messages in flight will be delivered again: %w", errors.Join(drainErr, r.env.store.Err()))
	}
	return errors.Join(drainErr, r.registry.flushState(ctx))
}
