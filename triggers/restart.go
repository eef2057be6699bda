package triggers

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	firstRestart = 100 * time.Millisecond
	lastRestart  = 10 * time.Second
	// healthyRun is how long something must run for its earlier failures to be forgotten.
	healthyRun = time.Minute
)

// A restarter spaces out the restarts of one thing. Its zero value is ready to use.
type restarter struct{ backoff *retry.Backoff }

// next returns the wait before the restart of a run that began at started.
func (r *restarter) next(started time.Time) time.Duration {
	if r.backoff == nil || time.Since(started) >= healthyRun {
		r.backoff = retry.New(firstRestart, lastRestart)
	}
	return r.backoff.NextBackOff()
}

// wait sleeps for that long. It reports false if ctx ended.
func (r *restarter) wait(ctx context.Context, started time.Time) bool {
	return retry.Sleep(ctx, r.next(started)) == nil && ctx.Err() == nil
}
