package sink

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/sqlstore/sinkcursors"
	"github.com/triggerd/triggerd/persist"
)

const (
	idleCheckPeriod = 10 * time.Millisecond
	// cleanupTimeout is how long cancelled deliveries get to return, and then how long the cursors get to be saved.
	cleanupTimeout = 5 * time.Second
)

// A Dispatcher delivers stored events to sinks, at least once. Each sink has a cursor in the store, which passes an
// event only when it and all before it are finished, and which keeps retention from deleting the rest. Its memory does
// not grow with its backlog.
//
// Call Run or Drain, once. The other methods are safe to call at any time.
type Dispatcher struct {
	config    Config
	followers []*follower
	holds     *holds.Board
	watcher   *sqlstore.Watcher // nil for a store of the user's own
	woken     chan struct{}
	aborted   context.Context
	abort     context.CancelFunc
	started   atomic.Bool
	writer    atomic.Pointer[persist.Writer] // nil until Run
}

// NewDispatcher checks a configuration and gives each new sink its cursor. It starts nothing. Call it before anything
// prunes the store, and before storing the first event that a sink with SkipHistory must get.
func NewDispatcher(ctx context.Context, config Config) (*Dispatcher, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	d := &Dispatcher{
		config: config.withDefaults(), holds: holds.NewBoard(config.Store, holds.Sinks),
		watcher: sqlstore.WatcherOf(config.Store), woken: make(chan struct{}, 1),
	}
	d.aborted, d.abort = context.WithCancel(context.Background())
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	skipsHistory := make(map[string]bool, len(config.Targets))
	for name, target := range config.Targets {
		skipsHistory[name] = target.SkipHistory
	}
	// The count is read before the cursors, so that a rollback in between makes the followers read them again.
	rollbacks := rollbacksOf(config.Store)
	cursors, err := sinkcursors.Register(ctx, config.Store, skipsHistory)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(config.Targets)) {
		f := newFollower(d, name, config.Targets[name], cursors[name])
		f.rollbacks.Store(rollbacks)
		d.followers = append(d.followers, f)
	}
	if err := d.Refresh(ctx); err != nil {
		return nil, err
	}
	return d, nil
}

// SetTriggers replaces a sink's [Target.Triggers], for the events that it has yet to read.
func (d *Dispatcher) SetTriggers(sink string, triggers []string) error {
	f, err := d.follower(sink)
	if err == nil {
		f.setTriggers(triggers)
	}
	return err
}

// Abort ends the run without finishing the deliveries under way or saving the cursors, as when another process has
// taken over. It does not wait.
func (d *Dispatcher) Abort() { d.abort() }

// Run delivers until ctx ends. It then starts nothing new, lets the deliveries under way finish within the shutdown
// timeout, saves the cursors and closes the sinks. Whatever was not finished is delivered by the next run.
func (d *Dispatcher) Run(ctx context.Context) error {
	if d.started.Swap(true) {
		return errors.New("the dispatcher has already been run")
	}
	d.writer.Store(persist.NewWriter(d.config.Store, persist.WriterOptions{OnCommit: d.onCommit, Logger: d.config.Logger}))
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	deliveryCtx, cancelDeliveries := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelDeliveries()
	defer context.AfterFunc(d.aborted, func() { stop(); cancelDeliveries() })()

	var delivering, saving sync.WaitGroup
	saving.Go(func() { d.keepRefreshing(ctx) })
	if len(d.followers) > fewSinks {
		saving.Go(func() { d.wakeConcerned(ctx) })
	}
	for _, f := range d.followers {
		delivering.Go(func() { f.run(ctx, deliveryCtx) })
		saving.Go(func() { f.keepSaving(deliveryCtx) })
	}
	<-ctx.Done()

	var errs []error
	finished := make(chan struct{})
	go func() {
		delivering.Wait()
		close(finished)
	}()
	if !closedWithin(finished, d.config.ShutdownTimeout) {
		d.config.Logger.Warn("deliveries were cut short by the shutdown, and will be made again")
		cancelDeliveries()
		if !closedWithin(finished, cleanupTimeout) {
			errs = append(errs, errors.New("a sink is ignoring its context and is still running"))
		}
	}
	cancelDeliveries()
	saving.Wait()
	return errors.Join(append(errs, d.close(context.WithoutCancel(ctx)))...)
}

func closedWithin(c <-chan struct{}, limit time.Duration) bool {
	select {
	case <-c:
		return true
	case <-time.After(limit):
		return false
	}
}

func (d *Dispatcher) close(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, cleanupTimeout)
	defer cancel()
	saving, stopSaving := context.WithTimeout(d.aborted, cleanupTimeout)
	defer stopSaving()
	errs := []error{d.holds.Save(saving)}
	for _, f := range d.followers {
		errs = append(errs, f.save(saving))
	}
	for _, f := range d.followers {
		if closer, ok := f.Sink.(Closer); ok {
			if err := contain.Call(func() error { return closer.Close(ctx) }); err != nil {
				f.log.Warn("closing the sink failed", contain.Attr(err))
			}
		}
	}
	return errors.Join(append(errs, d.writer.Load().Close(saving))...)
}

func (d *Dispatcher) onCommit(commit persist.Commit) {
	d.WakeFor(commit.Batch.Events)
	if d.config.OnCommit != nil {
		d.config.OnCommit(commit)
	}
}

// Drain is Run until [Dispatcher.WaitUntilIdle] returns.
func (d *Dispatcher) Drain(ctx context.Context) error {
	running, stop := context.WithCancel(ctx)
	defer stop()
	var idleErr error
	var waiting sync.WaitGroup
	waiting.Go(func() {
		defer stop()
		idleErr = d.WaitUntilIdle(running)
	})
	err := d.Run(running)
	stop()
	waiting.Wait()
	return errors.Join(idleErr, err)
}

// WaitUntilIdle waits, beside Run, until every sink has finished with every stored event, with the outputs that those
// led to, and with the dead letters that were to be retried. Batches do not wait to fill meanwhile. It gives up on a
// sink that has made no progress for [Config.DrainPatience], lets the others finish, and returns the causes. A delivery
// that began within that time is waited for. It also gives up on a store that cannot be read or written for as long.
// It does not wait for a sink that is paused, nor for one that is quarantined, which is an error.
func (d *Dispatcher) WaitUntilIdle(ctx context.Context) error {
	asked := make([]int64, len(d.followers))
	for i, f := range d.followers {
		asked[i] = f.retriesAsked.Add(1)
		f.window.setFlushing(true)
		defer f.window.setFlushing(false)
	}
	d.wakeAll()
	idleAt, storeWasUp := persist.Cursor(-1), time.Now()
	for len(d.followers) > 0 {
		reading, cancel := context.WithTimeout(ctx, storeTimeout)
		last, err := d.config.Store.LastCursor(reading)
		cancel()
		if writer := d.writer.Load(); err == nil && writer != nil {
			err = writer.Err()
		}
		if err == nil {
			storeWasUp = time.Now()
			// A sink that has just finished may have stored outputs, so the end must be seen twice in the same place.
			switch allIdle, causes := d.allIdle(last, asked); {
			case allIdle && idleAt == last:
				d.logStuck()
				return causes
			case allIdle:
				idleAt = last
				continue
			}
		} else if ctx.Err() == nil && time.Since(storeWasUp) >= d.config.DrainPatience {
			return fmt.Errorf("gave up after %v: store: %w", d.config.DrainPatience, err)
		}
		idleAt = -1
		if err := retry.Sleep(ctx, idleCheckPeriod); err != nil {
			return err
		}
	}
	return nil
}

// logStuck names the events that a drain leaves behind, as there will be no status to ask.
func (d *Dispatcher) logStuck() {
	for _, f := range d.followers {
		stuck, _ := f.window.stuck(0)
		for _, event := range stuck {
			if !IsUnavailable(event.Err) || f.Concurrency == 1 {
				f.log.Warn("an event is still failing; if it is at fault, make it a dead letter",
					"event", event.ID, "error", event.Err)
			}
		}
	}
}

// allIdle reports whether each sink is idle at the cursor last, or is not worth waiting for. causes says why those are
// not.
func (d *Dispatcher) allIdle(last persist.Cursor, retriesAsked []int64) (all bool, causes error) {
	all = true
	for i, f := range d.followers {
		state := f.window.state()
		if state.passed >= last && state.open == 0 && f.retriesClear.Load() >= retriesAsked[i] {
			continue
		}
		if hold := d.holds.Get(f.name); hold != nil {
			if hold.Quarantined {
				causes = errors.Join(causes, fmt.Errorf("sink %q is quarantined: %s", f.name, hold.Reason))
			}
			continue
		}
		if state.read < last && !state.full {
			chans.Signal(f.wake)
		}
		if err := f.stallCause(d.config.DrainPatience); err != nil {
			causes = errors.Join(causes, fmt.Errorf("gave up after %v: sink %q: %w", d.config.DrainPatience, f.name, err))
		} else {
			all = false
		}
	}
	return all, causes
}

// stallCause returns why a sink has made no progress for a time, or nil. An attempt under way may yet succeed, so it is
// waited for, unless another has failed since that time ran out.
func (f *follower) stallCause(patience time.Duration) error {
	working := f.working.Load() > 0 // read first, so that health shows every attempt that this does not
	failure := f.health.current()
	if time.Since(failure.since) < patience || working && failure.latest.Sub(failure.since) < patience {
		return nil
	}
	return failure.err
}
