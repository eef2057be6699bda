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

// wait sleeps before the restart of a run that began at started. It reports false if ctx ended.
func (r *restarter) wait(ctx context.Context, started time.Time) bool {
	if r.backoff == nil || time.Since(started) >= healthyRun {
		r.backoff = retry.New(firstRestart, lastRestart)
	}
	return retry.Sleep(ctx, r.backoff.NextBackOff()) == nil && ctx.Err() == nil
}
