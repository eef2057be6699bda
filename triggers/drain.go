package triggers

import (
	"context"
	"errors"
	"fmt"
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
	patience := r.config.DrainPatience
	check := time.NewTicker(drainCheckPeriod)
	defer check.Stop()
	storeWasUp := time.Now()
	for {
		var waiting bool
		var causes []error
		for _, s := range r.streams {
			finished, cause := s.drained(patience)
			waiting = waiting || !finished
			causes = append(causes, cause)
		}
		if !waiting {
			return errors.Join(causes...)
		}
		if err := r.stateErr(); err == nil {
			storeWasUp = time.Now()
		} else if time.Since(storeWasUp) >= patience {
			return fmt.Errorf("gave up after %v: %w", patience, err)
		}

		select {
		case <-check.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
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
		for failingSince := time.Now(); ; {
			waiting, cancel := context.WithTimeout(ctx, time.Second)
			err := k.settle(waiting, now)
			cancel()
			if err == nil {
				break
			}
			if errors.Is(err, errUnsettled) {
				if err = r.stateErr(); err == nil {
					failingSince = time.Now() // it is only busy
				}
			}
			if time.Since(failingSince) >= r.config.DrainPatience {
				return fmt.Errorf("gave up after %v: %w", r.config.DrainPatience, err)
			}
			if err := retry.Sleep(ctx, drainCheckPeriod); err != nil {
				return err
			}
		}
	}
	return nil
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
