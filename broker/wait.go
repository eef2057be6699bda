package broker

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/retry"
)

// waitUntilEnded waits for the source to be closed. If ctx ends first, it aborts the group.
func (g *group) waitUntilEnded(ctx context.Context) error {
	if waitForAll(ctx, g.done) && !g.stopTimedOut.Load() {
		return nil
	}
	g.abort()
	return fmt.Errorf("gave up waiting for it to stop: %w", cmp.Or(ctx.Err(), context.DeadlineExceeded))
}

// waitUntilDrained waits, after stopPolling, until everything that was polled has been advanced. A group that failed
// before it gave any message has nothing to drain, so its error is not returned.
func (g *group) waitUntilDrained(ctx context.Context) error {
	waitCtx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(g.lifeCtx, cancel)()
	if waitForAll(waitCtx, g.readDone) && g.subscribers.WaitUntilIdle(waitCtx) == nil {
		_ = g.lanes.WaitUntilEmpty(waitCtx) // if this fails, the group's error or that of ctx says why
	}
	if err := g.err(); err != nil && g.polled.Load() {
		return err
	}
	return ctx.Err()
}

// waitUntilPassed returns once the subscribers have passed, or failed, every message that has been polled so far.
func (g *group) waitUntilPassed(ctx context.Context) error {
	// A batch that is being fanned out has been polled, but is not yet in every queue. Wait for that batch, and no other.
	if edges := g.fanOutEdges.Load(); edges%2 == 1 {
		if err := waitWhile(ctx, func() bool { return g.fanOutEdges.Load() == edges }); err != nil {
			return err
		}
	}
	fannedOut := time.Now()
	if err := waitWhile(ctx, func() bool { return g.subscribers.HasUnpassed(fannedOut) }); err != nil {
		return err
	}
	return g.err()
}

// waitWhile checks a condition at growing intervals. Signalling a change instead would add work to every message.
func waitWhile(ctx context.Context, condition func() bool) error {
	const longestPause = 50 * time.Millisecond
	for pause := time.Millisecond; condition(); pause = min(2*pause, longestPause) {
		if err := retry.Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

// waitForAll reports whether all the channels are closed, once they are or ctx has ended.
func waitForAll(ctx context.Context, channels ...chan struct{}) bool {
	for _, c := range channels {
		// When both are ready, Receive may report either. A closed channel must win.
		if chans.Receive(ctx, c) != nil && !chans.IsClosed(c) {
			return false
		}
	}
	return true
}
