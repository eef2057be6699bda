// Package retry holds the one backoff schedule that triggerd uses.
package retry

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v5"
)

// Backoff is a schedule of waits. It is not safe for concurrent use.
type Backoff = backoff.ExponentialBackOff

// New returns a schedule that doubles from first to most, with a fifth of jitter either way.
func New(first, most time.Duration) *Backoff {
	schedule := &Backoff{InitialInterval: first, MaxInterval: most, Multiplier: 2, RandomizationFactor: 0.2}
	schedule.Reset()
	return schedule
}

// Sleep waits for d, or returns ctx's error as soon as ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	// A timer that is already due is run by the goroutine that selects on it. Under testing/synctest with the race
	// detector, two goroutines that do so at once share one race context, which crashes the Go 1.26 runtime.
	if d <= 0 {
		return ctx.Err()
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
