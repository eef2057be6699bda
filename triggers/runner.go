package triggers

import (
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
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/clock"
)

// A Runner reads each stream once for all its triggers, stores what they fire, and only then lets the broker be
// acknowledged. A stream or store that fails is retried with backoff, and nothing is lost meanwhile. While a trigger is
// paused, crashing, slow or quarantined, its messages are parked in the store and the stream goes on; it gets them in
// order when it is back.
//
// Call Run or Drain, once. The other methods may be called at any time.
type Runner struct {
	config  Config
	log     *slog.Logger
	manager *broker.Manager
	streams []*stream                 // by name
	workers atomic.Pointer[[]*worker] // by name; replaced under mu, and never changed

	clock    *clock.Clock
	lastStep atomic.Pointer[clockStep] // nil until the clock has been stepped

	holds      *holds.Board
	parking    persist.Parking // nil if the store cannot park
	parked     atomic.Pointer[map[string]int64]
	readErr    atomic.Pointer[error] // of the last refresh
	refreshing turn
	rollbacks  int64         // the store's count at the last refresh; guarded by refreshing
	unsynced   chan struct{} // signalled when there is a quarantine to store

	loading       atomic.Int64         // keepers that wait for the store to give them their state
	setbacks      atomic.Int64         // of all keepers
	retrying      turn                 // held while dead letters are being retried
	retryCutShort bool                 // guarded by retrying
	lateRetries   map[string]lateRetry // by trigger; likewise

	// Triggers work until the end of the shutdown. Timers, loops, recoveries and probes watch only until its beginning.
	working, watching      context.Context
	stopWork, stopWatching context.CancelFunc
	aborted                context.Context
	abort                  context.CancelFunc
	tasks                  sync.WaitGroup
	claimed                atomic.Bool
	finished               atomic.Bool                    // the shutdown has stopped waiting for messages in flight
	writer                 atomic.Pointer[persist.Writer] // nil until it runs

	mu              sync.Mutex
	started, ending bool
	retiring        map[string]<-chan struct{} // by trigger: closed once its retired instances are out of the way
	leftParked      map[string]bool            // removed triggers whose parked messages the last count may have missed

	// A [Simulation] replaces these two. Otherwise they are the writer, and zero for the real time.
	output     changeWriter
	virtualNow time.Time
}

type changeWriter interface {
	Submit(ctx context.Context, change persist.Change) error
	Write(ctx context.Context, change persist.Change) error
	Gather(period time.Duration)
}

// NewRunner checks a configuration. It starts nothing.
func NewRunner(config Config) (*Runner, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	r := &Runner{
		config: config, log: config.Logger, retrying: newTurn(), refreshing: newTurn(),
		unsynced: make(chan struct{}, 1), retiring: map[string]<-chan struct{}{}, leftParked: map[string]bool{},
		lateRetries: map[string]lateRetry{}, clock: clock.New(nil),
	}
	r.working, r.stopWork = context.WithCancel(context.Background())
	r.watching, r.stopWatching = context.WithCancel(r.working)
	r.aborted, r.abort = context.WithCancel(context.Background())
	settings, _ := config.Store.(persist.Settings)
	r.holds = holds.NewBoard(settings, holds.Triggers)
	r.parking, _ = config.Store.(persist.Parking)
	r.workers.Store(new([]*worker))
	r.parked.Store(new(map[string]int64))
	r.readErr.Store(new(error))

	options := config.Broker
	options.Suspended, options.OnAdvance = r.suspended, r.noteAdvance
	r.manager = broker.NewManager(options)

	var changes []Change
	for _, name := range slices.Sorted(maps.Keys(config.Streams)) {
		stream := config.Streams[name]
		if r.streams = append(r.streams, newStream(r, name, stream)); len(stream.Triggers) == 0 {
			r.log.Warn("the stream has no triggers, so it is not read", "stream", name)
		}
		for trigger, definition := range stream.Triggers {
			changes = append(changes, Change{Name: trigger, Stream: name, Trigger: definition})
		}
	}
	for name, clock := range config.Clocks {
		changes = append(changes, Change{Name: name, Clock: clock})
	}
	var loops []update
	for name, loop := range config.Loops {
		w := &worker{name: name, runner: r}
		loops = append(loops, update{w, &instance{worker: w, loop: loop, retired: make(chan struct{})}})
	}
	r.install(loops)
	r.config.Streams, r.config.Clocks, r.config.Loops = nil, nil, nil // so that a replaced trigger can be collected
	if err := r.Apply(changes...); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Runner) noteAdvance(advance broker.Advance) {
	if health := &r.stream(advance.Key).health; advance.Err == nil {
		health.moved.Store(true)
	} else {
		health.failedMessages.Add(1)
	}
	if tell := r.config.Broker.OnAdvance; tell != nil {
		tell(advance)
	}
}

// fail reports that what the seqs stand for will not be stored. A seq does not say which stream it belongs to.
func (r *Runner) fail(seqs ...subscriber.Seq) {
	if len(seqs) == 0 {
		return
	}
	for _, s := range r.streams {
		s.health.failedMessages.Add(1)
	}
	r.manager.Fail(seqs...)
}

// Run works until ctx ends. It then stops reading, and stores and acknowledges the messages in flight. It returns an
// error only if it could not do that within the shutdown timeout; those messages are then delivered again.
func (r *Runner) Run(ctx context.Context) error {
	return r.run(ctx, runningProbePeriod, func(ctx context.Context) error {
		<-ctx.Done()
		return nil
	})
}

// Drain works until every stream has caught up, the parked messages are handled and the timers that are due have fired,
// and then shuts down as Run does. A paused trigger's messages stay parked, and so do a quarantined one's, which is an
// error. Each source must be a producer.BacklogReporter. Drain gives up on a stream that has been failing for
// [Config.DrainPatience], lets the others finish, and returns the causes. If ctx ends first, its error is returned.
func (r *Runner) Drain(ctx context.Context) error {
	return r.run(ctx, drainingProbePeriod, func(ctx context.Context) error {
		for _, step := range []func(context.Context) error{
			r.waitUntilCaughtUp, r.waitForParkedAndRetried, r.waitForDueTimers,
		} {
			if err := step(ctx); err != nil {
				return err
			}
		}
		return r.quarantines()
	})
}

// Abort ends the run without finishing what is in flight, as when another process has taken over. It does not wait.
func (r *Runner) Abort() { r.abort() }

func (r *Runner) run(parent context.Context, probePeriod time.Duration, wait func(context.Context) error) error {
	if r.claimed.Swap(true) {
		return errors.New("the runner has already been run")
	}
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	defer context.AfterFunc(r.aborted, cancel)()
	writer := persist.NewWriter(r.config.Store, persist.WriterOptions{
		Confirm: r.manager.Confirm, Fail: r.fail, OnCommit: r.config.OnCommit, Logger: r.log,
	})
	r.output = writer
	r.writer.Store(writer)

	r.tasks.Go(func() { // it outlasts all that start tasks of their own, so that none is added to an empty group
		if r.start(probePeriod) {
			r.watch(r.working)
		}
	})
	err := wait(ctx)
	timeout := r.config.ShutdownTimeout
	if err != nil && ctx.Err() == nil {
		timeout = min(timeout, givenUpShutdown)
	}
	if shutdownErr := r.shutDown(timeout); err == nil {
		return shutdownErr
	}
	return err
}

// start begins the work, once the store has said which triggers are held or have parked messages. It reports false if
// the run has ended first.
func (r *Runner) start(probePeriod time.Duration) bool {
	for backoff := retry.New(firstRestart, lastRestart/2); r.Refresh(r.watching) != nil; {
		if retry.Sleep(r.watching, backoff.NextBackOff()) != nil {
			return false
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.started = !r.ending; !r.started {
		return false
	}
	for _, w := range *r.workers.Load() {
		r.takeUp(w)
		r.launch(w.instance.Load())
	}
	for _, s := range r.streams {
		r.tasks.Go(func() { s.supervise(r.working) })
		r.tasks.Go(func() { s.probe(r.watching, probePeriod) })
	}
	r.goWatching(r.keepRetrying)
	r.goWatching(r.keepRefreshing)
	return true
}

// launch starts what an instance does without messages. The caller has the lock.
func (r *Runner) launch(i *instance) {
	if i.keeper != nil {
		r.tasks.Go(func() { i.keeper.supervise(r.working) })
	} else if i.loop != nil {
		r.goWatching(i.superviseLoop)
	}
}

// goWatching starts a task that ends when the shutdown begins.
func (r *Runner) goWatching(task func(context.Context)) {
	if r.watching.Err() == nil {
		r.tasks.Go(func() { task(r.watching) })
	}
}

// givenUpShutdown shortens the shutdown after an abort, or a drain that has given up, when there is no use in waiting.
const givenUpShutdown = 3 * time.Second

func (r *Runner) shutDown(timeout time.Duration) error {
	r.mu.Lock()
	r.ending = true
	r.stopWatching()
	r.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	storing, stopStoring := context.WithCancel(ctx)
	defer stopStoring()
	defer context.AfterFunc(r.aborted, func() {
		stopStoring()
		_ = retry.Sleep(ctx, givenUpShutdown) // it ends with the shutdown
		cancel()
	})()
	finishing, stopFinishing := context.WithTimeout(storing, timeout*2/3) // the rest is for closing the sources
	defer stopFinishing()

	errs := []error{r.finish(finishing)}
	r.finished.Store(true)
	errs = append(errs, r.manager.Stop(ctx))
	r.stopWork()
	returned := make(chan struct{})
	go func() {
		r.tasks.Wait()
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
	return errors.Join(append(errs, r.writer.Load().Close(storing), r.holds.Save(storing))...)
}

// finish stops the reading, and waits for what is in flight to be stored and acknowledged.
func (r *Runner) finish(ctx context.Context) error {
	var errs []error
	if err := r.manager.Drain(ctx); err != nil {
		errs = append(errs, fmt.Errorf("messages in flight will be delivered again: %w", errors.Join(err, r.storeErr())))
	}
	for _, k := range r.keepers() {
		if err := k.flush(ctx); err != nil {
			return errors.Join(append(errs, err)...)
		}
	}
	return errors.Join(errs...)
}

// storeErr says why the store is taking no writes, or cannot be read.
func (r *Runner) storeErr() error {
	if writer := r.writer.Load(); writer != nil && writer.Err() != nil {
		return writer.Err()
	}
	return *r.readErr.Load()
}

// suspended reports that no trigger is to blame for being slow just now.
func (r *Runner) suspended() bool {
	host := r.config.Broker.Suspended
	return r.storeErr() != nil || r.loading.Load() > 0 || host != nil && host()
}
