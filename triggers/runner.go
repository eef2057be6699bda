package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// A Runner reads each stream once for all its triggers, stores what they fire, and only then lets the broker be
// acknowledged. A stream, trigger or store that fails is retried with backoff, and nothing is lost meanwhile.
//
// Call Run or Drain, once. Status may be called at any time.
type Runner struct {
	config  Config
	log     *slog.Logger
	manager *broker.Manager
	streams []*stream // by name
	keepers []*keeper
	loading atomic.Int64 // keepers that wait for the store to give them their state

	retrying      turn // held while dead letters are being retried
	retryCutShort bool // guarded by retrying
	claimed       atomic.Bool
	writer        *persist.Writer
	running       atomic.Bool // set after writer is

	// A [Simulation] replaces these two. Otherwise they are the writer, and zero for the real time.
	output     changeWriter
	virtualNow time.Time
}

type changeWriter interface {
	Submit(ctx context.Context, change persist.Change) error
	Write(ctx context.Context, change persist.Change) error
}

// NewRunner checks a configuration. It starts nothing.
func NewRunner(config Config) (*Runner, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	r := &Runner{config: config, log: config.Logger, retrying: newTurn()}

	options := config.Broker
	options.Suspended = func() bool {
		return r.storeErr() != nil || r.loading.Load() > 0 || config.Broker.Suspended != nil && config.Broker.Suspended()
	}
	options.OnAdvance = r.noteAdvance
	r.manager = broker.NewManager(options)

	for _, name := range slices.Sorted(maps.Keys(config.Streams)) {
		if len(config.Streams[name].Triggers) == 0 {
			r.log.Warn("the stream has no triggers, so it is not read", "stream", name)
			continue
		}
		s, err := newStream(r, name, config.Streams[name])
		if err != nil {
			return nil, err
		}
		r.streams = append(r.streams, s)
	}
	for name, clock := range config.Clocks {
		if _, err := newKeeper(r, nil, name, clock); err != nil {
			return nil, fmt.Errorf("trigger %q: %w", name, err)
		}
	}
	return r, nil
}

func (r *Runner) noteAdvance(key string, batch []producer.Settled, took time.Duration, err error) {
	byName := func(s *stream, key string) int { return cmp.Compare(s.name, key) }
	if at, found := slices.BinarySearchFunc(r.streams, key, byName); found && err == nil {
		r.streams[at].health.moved.Store(true)
	}
	if tell := r.config.Broker.OnAdvance; tell != nil {
		tell(key, batch, took, err)
	}
}

// Run works until ctx ends. It then stops reading, and stores and acknowledges the messages in flight. It returns an
// error only if it could not do that within the shutdown timeout; those messages are then delivered again.
func (r *Runner) Run(ctx context.Context) error {
	return r.run(ctx, runningProbePeriod, func() error {
		<-ctx.Done()
		return nil
	})
}

// Drain works until every stream has caught up and the timers that are due have fired, and then shuts down as Run does.
// Each source must be a producer.BacklogReporter. Drain gives up on a stream that has been failing for
// [Config.DrainPatience], lets the others finish, and returns the causes. If ctx ends first, its error is returned.
func (r *Runner) Drain(ctx context.Context) error {
	return r.run(ctx, drainingProbePeriod, func() error {
		if err := r.waitUntilCaughtUp(ctx); err != nil {
			return err
		}
		if err := r.persevere(ctx, r.retryDeadLetters); err != nil {
			return err
		}
		return r.waitForDueTimers(ctx)
	})
}

func (r *Runner) run(ctx context.Context, probePeriod time.Duration, wait func() error) error {
	if r.claimed.Swap(true) {
		return errors.New("the runner has already been run")
	}
	r.writer = persist.NewWriter(r.config.Store, persist.WriterOptions{
		Confirm: r.manager.Confirm, Fail: r.manager.Fail, OnCommit: r.config.OnCommit, Logger: r.log,
	})
	r.output = r.writer
	r.running.Store(true)

	// Triggers outlive ctx, to finish what is in flight. Timers, loops and probes end as soon as the shutdown begins.
	detached := context.WithoutCancel(ctx)
	working, stopWork := context.WithCancel(detached)
	defer stopWork()
	watching, stopWatching := context.WithCancel(working)
	defer stopWatching()

	var tasks sync.WaitGroup
	for _, s := range r.streams {
		tasks.Go(func() { s.supervise(working) })
		tasks.Go(func() { s.probe(watching, probePeriod) })
	}
	for _, k := range r.keepers {
		tasks.Go(func() { k.supervise(working, watching) })
	}
	tasks.Go(func() { r.keepRetrying(watching) })
	for name, loop := range r.config.Loops {
		tasks.Go(func() { r.superviseLoop(watching, name, loop) })
	}

	err := wait()
	stopWatching()
	timeout := r.config.ShutdownTimeout
	if err != nil && ctx.Err() == nil {
		timeout = min(timeout, givenUpShutdown)
	}
	if shutdownErr := r.shutDown(detached, timeout, stopWork, &tasks); err == nil {
		return shutdownErr
	}
	return err
}

// givenUpShutdown shortens the shutdown after a drain has given up, when waiting has already been tried.
const givenUpShutdown = 3 * time.Second

func (r *Runner) shutDown(ctx context.Context, timeout time.Duration, stopWork func(), tasks *sync.WaitGroup) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	finishing, cancel := context.WithTimeout(ctx, timeout*2/3) // the rest is for closing the sources
	defer cancel()

	var errs []error
	if err := r.manager.Drain(finishing); err != nil {
		errs = append(errs, fmt.Errorf("messages in flight will be delivered again: %w", errors.Join(err, r.storeErr())))
	}
	for _, k := range r.keepers {
		if err := k.flush(finishing); err != nil {
			errs = append(errs, err)
			break
		}
	}
	errs = append(errs, r.manager.Stop(ctx))
	stopWork()

	returned := make(chan struct{})
	go func() {
		tasks.Wait()
		close(returned)
	}()
	grace := time.NewTimer(time.Second)
	defer grace.Stop()
	select {
	case <-returned:
	case <-grace.C:
		select {
		case <-returned:
		case <-ctx.Done():
			errs = append(errs, errors.New("a trigger is ignoring its context and is still running"))
		}
	}
	return errors.Join(append(errs, r.writer.Close(ctx))...)
}

func (r *Runner) storeErr() error {
	if !r.running.Load() {
		return nil
	}
	return r.writer.Err()
}
