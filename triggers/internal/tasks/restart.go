package tasks

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// The backoff between the restarts of a task doubles from MinBackoff to MaxBackoff.
const (
	MinBackoff = 100 * time.Millisecond
	MaxBackoff = 10 * time.Second
)

// healthyRun is how long a task must run for its earlier failures to be forgotten.
const healthyRun = time.Minute

// Restarts is the backoff of one task. Its zero value is ready to use. It is not safe for concurrent use.
type Restarts struct{ backoff *retry.Backoff }

// Next returns how long to wait before restarting a task that began at started and has just failed.
func (r *Restarts) Next(started time.Time) time.Duration {
	if r.backoff == nil || time.Since(started) >= healthyRun {
		r.backoff = retry.New(MinBackoff, MaxBackoff)
	}
	return r.backoff.NextBackOff()
}

// Wait sleeps for as long as Next says. It reports false if ctx has ended.
func (r *Restarts) Wait(ctx context.Context, started time.Time) bool {
	return retry.Sleep(ctx, r.Next(started)) == nil && ctx.Err() == nil
}
