package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/triggers/internal/redrive"
	"github.com/triggerd/triggerd/triggers/internal/state"
)

const drainCheckPeriod = 10 * time.Millisecond

// A drainer waits until a running runner has nothing left to do. It gives up on whatever has been failing for
// [Config.DrainPatience].
type drainer struct {
	env       *environment
	registry  *registry
	refresher *refresher
	redriver  *redrive.Redriver // may be nil
}

// wait takes the steps in this order because each can make work for those after it.
func (d *drainer) wait(ctx context.Context) error {
	if err := d.waitForStreams(ctx); err != nil {
		return err
	}
	if err := d.waitForParkedAndRetried(ctx); err != nil {
		return err
	}
	if err := d.waitForTimers(ctx); err != nil {
		return err
	}
	return d.quarantineErr()
}

// waitForStreams returns once each stream has either caught up or been given up on.
func (d *drainer) waitForStreams(ctx context.Context) error {
	var causes []error
	err := d.retryUntilTimeout(ctx, func(ctx context.Context) error {
		return pollUntil(ctx, func() bool {
			allDone := true
			causes = causes[:0]
			for _, s := range d.registry.streams() {
				done, cause := d.isDrained(s)
				allDone = allDone && done
				causes = append(causes, cause)
			}
			return allDone
		})
	})
	return cmp.Or(err, errors.Join(causes...))
}

// isDrained reports whether to stop waiting for a stream. cause is nil if it has caught up.
func (d *drainer) isDrained(s *stream) (done bool, cause error) {
	done, cause = s.monitor.Drained()
	if err := d.parkedLimitErr(s); !done && err != nil {
		return true, err
	}
	if done || d.env.canPark() {
		return done, cause
	}
	// Without parking, one trigger can hold up the stream for good.
	for w := range s.workers.all() {
		if reason := d.giveUpReason(w); reason != nil {
			return true, d.gaveUp(reason)
		}
	}
	return false, nil
}

// waitForParkedAndRetried returns once the parked messages and the retried dead letters are handled.
func (d *drainer) waitForParkedAndRetried(ctx context.Context) error {
	for {
		if err := d.waitForParked(ctx); err != nil || d.redriver == nil {
			return err
		}
		var slow map[string]redrive.SlowCall
		err := d.retryUntilTimeout(ctx, func(ctx context.Context) (err error) {
			slow, err = d.redriver.Round(ctx)
			return err
		})
		maps.DeleteFunc(slow, func(name string, _ redrive.SlowCall) bool { return d.isHeld(name) })
		if err != nil || len(slow) == 0 {
			return err
		}
		// During a slow call, the trigger's other letters were passed over or parked, so everything is done again.
		for name, call := range slow {
			if err := d.waitForSlowCall(ctx, name, call); err != nil {
				return err
			}
		}
	}
}

func (d *drainer) isHeld(trigger string) bool {
	w := d.registry.workers.find(trigger)
	return w != nil && w.parking.IsHeld()
}

// waitForParked returns once each trigger is live, or is held, or has been given up on.
func (d *drainer) waitForParked(ctx context.Context) error {
	var causes []error
	err := d.retryUntilTimeout(ctx, func(ctx context.Context) error {
		if err := d.refresher.refresh(ctx); err != nil {
			return err
		}
		causes = nil
		for w := range d.registry.workers.all() {
			cause, err := d.waitForTrigger(ctx, w, w.parking.IsLive)
			if err != nil {
				return err
			}
			causes = append(causes, cause)
		}
		return nil
	})
	return cmp.Or(err, errors.Join(causes...))
}

func (d *drainer) waitForSlowCall(ctx context.Context, trigger string, call redrive.SlowCall) error {
	w := d.registry.workers.find(trigger)
	if w == nil {
		return nil
	}
	var cause error
	err := d.retryUntilTimeout(ctx, func(ctx context.Context) (err error) {
		cause, err = d.waitForTrigger(ctx, w, call.IsOver)
		return err
	})
	return cmp.Or(cause, err)
}

// waitForTrigger returns once done reports true, or the trigger is held, or has been given up on with a cause.
func (d *drainer) waitForTrigger(ctx context.Context, w *worker, done func() bool) (cause, err error) {
	err = pollUntil(ctx, func() bool {
		if done() || w.parking.IsHeld() {
			return true
		}
		if reason := d.giveUpReason(w); reason != nil {
			cause = d.gaveUp(reason)
		}
		return cause != nil
	})
	return cause, err
}

// waitForTimers returns once every timer that is due now has fired and been stored. One that waits for its stream
// counts only if it was due when the stream caught up.
func (d *drainer) waitForTimers(ctx context.Context) error {
	began := time.Now()
	for w := range d.registry.workers.all() {
		if w.current().stateful == nil {
			continue
		}
		err := d.retryUntilTimeout(ctx, func(ctx context.Context) error { return d.waitForTimersOf(ctx, w, began) })
		if err != nil {
			return err
		}
	}
	return nil
}

// waitForTimersOf waits a second at a time, to notice a trigger that has been paused or has stopped answering. If
// the trigger is replaced meanwhile, its timers pass to the replacement, and so does the wait.
func (d *drainer) waitForTimersOf(ctx context.Context, w *worker, began time.Time) error {
	for {
		s := w.current().stateful
		if s == nil || w.parking.IsHeld() {
			return nil
		}
		if reason := d.giveUpReason(w); reason != nil {
			return reason
		}
		waitCtx, cancel := context.WithTimeout(ctx, refreshPeriod)
		err := s.committer.AwaitTimers(waitCtx, s.now().WallOf(began))
		cancel()
		unfinished := errors.Is(err, state.ErrNotStored) || w.current().stateful != s
		if !unfinished || ctx.Err() != nil {
			return err
		}
	}
}

// giveUpReason returns why a trigger has made no progress for too long, or nil.
func (d *drainer) giveUpReason(w *worker) error {
	config := &d.env.config
	if w.current().watch.StuckFor() >= config.CallTimeout+config.DrainPatience {
		return fmt.Errorf("trigger %q: it is ignoring its context", w.name)
	}
	if failure := w.parking.Status().ReadFailure; failure != nil && time.Since(failure.Since) >= config.DrainPatience {
		return fmt.Errorf("trigger %q: %w", w.name, failure.Err)
	}
	return nil
}

// quarantineErr names the triggers that a drain leaves with work undone.
func (d *drainer) quarantineErr() error {
	var errs []error
	for w := range d.registry.workers.all() {
		if hold := d.env.holds.Get(w.name); hold != nil && hold.Quarantined {
			errs = append(errs, fmt.Errorf("trigger %q is quarantined: %s", w.name, hold.Reason))
		}
	}
	return errors.Join(errs...)
}

// retryUntilTimeout repeats a step until it succeeds. It gives up once the step has been failing for too long. It also
// interrupts the step once the store has, since a step that waits for the store does not fail by itself.
func (d *drainer) retryUntilTimeout(ctx context.Context, step func(context.Context) error) error {
	ctx, giveUp := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer giveUp(nil)
	watcher.Go(func() { d.watchStore(ctx, giveUp) })

	var failingSince time.Time
	for {
		err := step(ctx)
		if err == nil || ctx.Err() != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		failingSince = cmp.Or(failingSince, time.Now())
		if time.Since(failingSince) >= d.env.config.DrainPatience {
			return d.gaveUp(err)
		}
		_ = retry.Sleep(ctx, drainCheckPeriod) // The step looks at ctx.
	}
}

// watchStore calls giveUp once the store, or some trigger's state in it, has been failing for too long.
func (d *drainer) watchStore(ctx context.Context, giveUp context.CancelCauseFunc) {
	limit := d.env.config.DrainPatience
	lastUp := time.Now()
	for retry.Sleep(ctx, max(limit/100, drainCheckPeriod)) == nil {
		err := d.registry.stateErr()
		if storeErr := d.env.store.Err(); storeErr != nil {
			err = fmt.Errorf("store: %w", storeErr)
		}
		if err == nil {
			lastUp = time.Now()
		} else if time.Since(lastUp) >= limit {
			giveUp(d.gaveUp(err))
		}
	}
}

func (d *drainer) gaveUp(cause error) error {
	return fmt.Errorf("gave up after %v: %w", d.env.config.DrainPatience, cause)
}

// pollUntil returns once done reports true, or with ctx's error.
func pollUntil(ctx context.Context, done func() bool) error {
	for !done() {
		if err := retry.Sleep(ctx, drainCheckPeriod); err != nil {
			return err
		}
	}
	return nil
}
