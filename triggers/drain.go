package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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
	case h.backlog.CaughtUp:
		return true, nil
	case h.blind:
		return true, fmt.Errorf("stream %q cannot be drained: its source does not report a backlog", s.name)
	case h.err != nil && !h.downSince.IsZero() && time.Since(h.downSince) >= patience:
		return true, fmt.Errorf("gave up after %v: %w", patience, h.err)
	case h.failures.count >= streakLength && h.failures.last.Sub(h.failures.first) >= patience:
		return true, fmt.Errorf("gave up after %v: %w", patience, h.failures.err)
	}
	return false, nil
}

// waitForDueTimers returns once every timer that is due now has fired and been stored. One that waits for its stream
// counts only if it was due when the stream caught up.
func (r *Runner) waitForDueTimers(ctx context.Context) error {
	now := time.Now().UnixNano()
	for _, k := range r.keepers {
		if err := r.persevere(ctx, func(ctx context.Context) error { return k.settle(ctx, now) }); err != nil {
			return err
		}
	}
	return nil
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
		for wasUp := time.Now(); retry.Sleep(ctx, drainCheckPeriod) == nil; {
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
	for _, k := range r.keepers {
		if err := k.err(); err != nil {
			return err
		}
	}
	return nil
}
