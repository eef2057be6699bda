package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	drainCheckPeriod = 10 * time.Millisecond
	// streakLength keeps a couple of failures that happen to lie far apart from ending a drain.
	streakLength = 3
)

// waitUntilCaughtUp returns once each stream has either caught up or been given up on.
func (r *Runner) waitUntilCaughtUp(ctx context.Context) error {
	var causes []error
	err := r.persevere(ctx, func(ctx context.Context) error {
		for {
			waiting := false
			causes = causes[:0]
			for _, s := range r.streams {
				finished, cause := s.drained(r.config.DrainPatience)
				waiting, causes = waiting || !finished, append(causes, cause)
			}
			if !waiting {
				return nil
			}
			if err := retry.Sleep(ctx, drainCheckPeriod); err != nil {
				return err
			}
		}
	})
	return cmp.Or(err, errors.Join(causes...))
}

// drained reports whether there is any point in waiting for the stream, and gives the cause if it has not caught up.
func (s *stream) drained(patience time.Duration) (finished bool, cause error) {
	h := s.health.snapshot()
	switch {
	case h.backlog.CaughtUp, s.idle():
		return true, nil
	case h.blind:
		return true, fmt.Errorf("stream %q cannot be drained: its source does not report a backlog", s.name)
	case h.err != nil && !h.downSince.IsZero() && time.Since(h.downSince) >= patience:
		return true, fmt.Errorf("gave up after %v: %w", patience, h.err)
	case h.failures.count >= streakLength && h.failures.last.Sub(h.failures.first) >= patience:
		return true, fmt.Errorf("gave up after %v: %w", patience, h.failures.err)
	case s.runner.parking == nil: // a trigger can hold the stream up
		for _, w := range *s.workers.Load() {
			if err := w.hopeless(); err != nil {
				return true, fmt.Errorf("gave up after %v: trigger %q: %w", patience, w.name, err)
			}
		}
	}
	return false, nil
}

// waitForDueTimers returns once every timer that is due now has fired and been stored. One that waits for its stream
// counts only if it was due when the stream caught up.
func (r *Runner) waitForDueTimers(ctx context.Context) error {
	began := time.Now()
	for _, k := range r.keepers() {
		now := k.now().WallOf(began).UnixNano()
		if err := r.persevere(ctx, func(ctx context.Context) error { return k.settleUnlessHeld(ctx, now) }); err != nil {
			return err
		}
	}
	return nil
}

// settleUnlessHeld does not wait for the timers of a trigger that is held, or that has stopped answering.
func (k *keeper) settleUnlessHeld(ctx context.Context, dueBy int64) error {
	w := k.instance.worker
	for !w.held.Load() {
		if err := w.hopeless(); err != nil {
			return fmt.Errorf("trigger %q: %w", w.name, err)
		}
		settling, cancel := context.WithTimeout(ctx, refreshPeriod)
		err := k.settle(settling, dueBy, k.done)
		if cancel(); !errors.Is(err, errUnsettled) || ctx.Err() != nil {
			return err
		}
	}
	return nil
}

// waitUntilLive returns once each trigger has worked through its parked messages, or is held, or has been given up on.
func (r *Runner) waitUntilLive(ctx context.Context) error {
	var causes []error
	err := r.persevere(ctx, func(ctx context.Context) error {
		if err := r.Refresh(ctx); err != nil {
			return err
		}
		causes = nil
		for _, w := range *r.workers.Load() {
			for w.diverted.Load() && !w.held.Load() {
				if cause := w.hopeless(); cause != nil {
					causes = append(causes, fmt.Errorf("gave up after %v: trigger %q: %w", r.config.DrainPatience, w.name, cause))
					break
				}
				if err := retry.Sleep(ctx, drainCheckPeriod); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return cmp.Or(err, errors.Join(causes...))
}

// waitForParkedAndRetried goes round again after a late retry, as other letters may have been passed over or parked.
func (r *Runner) waitForParkedAndRetried(ctx context.Context) error {
	for {
		if err := r.waitUntilLive(ctx); err != nil {
			return err
		}
		var late []lateRetry
		err := r.persevere(ctx, func(ctx context.Context) (err error) {
			late, err = r.retryDeadLetters(ctx)
			return err
		})
		late = slices.DeleteFunc(late, func(l lateRetry) bool { return l.instance.worker.held.Load() })
		if err != nil || len(late) == 0 {
			return err
		}
		for _, l := range late {
			if err := r.waitForLateRetry(ctx, l); err != nil {
				return err
			}
		}
	}
}

// waitForLateRetry returns once the call is over, or its trigger is held or has been given up on.
func (r *Runner) waitForLateRetry(ctx context.Context, late lateRetry) error {
	w := late.instance.worker
	var cause error
	err := r.persevere(ctx, func(ctx context.Context) error {
		for cause == nil && !late.isOver() && !w.held.Load() {
			if cause = w.hopeless(); retry.Sleep(ctx, drainCheckPeriod) != nil {
				return ctx.Err()
			}
		}
		return nil
	})
	if cause != nil {
		return fmt.Errorf("gave up after %v: trigger %q: %w", r.config.DrainPatience, w.name, cause)
	}
	return err
}

// hopeless returns why a worker has got nowhere for the drain's patience, or nil.
func (w *worker) hopeless() error {
	config := &w.runner.config
	if time.Duration(w.instance.Load().watch.stuckFor.Load()) >= config.CallTimeout+config.DrainPatience {
		return errors.New("it is ignoring its context")
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Since(w.failure.since) >= config.DrainPatience {
		return w.failure.err
	}
	return nil
}

// quarantines names the triggers that a drain leaves with work undone.
func (r *Runner) quarantines() error {
	var errs []error
	for _, w := range *r.workers.Load() {
		if hold := r.holds.Get(w.name); hold != nil && hold.Quarantined {
			errs = append(errs, fmt.Errorf("trigger %q is quarantined: %s", w.name, hold.Reason))
		}
	}
	return errors.Join(errs...)
}

// persevere repeats a step until it succeeds. It gives up once the step has been failing, or waiting on a store that
// is, for the drain's patience.
func (r *Runner) persevere(ctx context.Context, step func(context.Context) error) error {
	patience := r.config.DrainPatience
	ctx, giveUp := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer giveUp(nil)
	watcher.Go(func() {
		for wasUp := time.Now(); retry.Sleep(ctx, max(patience/100, drainCheckPeriod)) == nil; {
			if err := r.stateErr(); err == nil {
				wasUp = time.Now()
			} else if time.Since(wasUp) >= patience {
				giveUp(fmt.Errorf("gave up after %v: %w", patience, err))
			}
		}
	})

	var failingSince time.Time
	for {
		err := step(ctx)
		if err == nil || ctx.Err() != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
		if failingSince = cmp.Or(failingSince, time.Now()); time.Since(failingSince) >= patience {
			return fmt.Errorf("gave up after %v: %w", patience, err)
		}
		_ = retry.Sleep(ctx, drainCheckPeriod) // the step looks at ctx
	}
}

// stateErr says why the store is taking no writes, or some trigger's state cannot be had from it.
func (r *Runner) stateErr() error {
	if err := r.storeErr(); err != nil {
		return fmt.Errorf("store: %w", err)
	}
	return r.keeperErr()
}

func (r *Runner) keeperErr() error {
	for _, w := range *r.workers.Load() {
		if k := w.instance.Load().keeper; k != nil && k.err() != nil && !w.held.Load() {
			return k.err()
		}
	}
	return nil
}
