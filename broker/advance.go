package broker

import (
	"context"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// pump advances settled messages until the lanes are closed and flushed, or an advance fails. On the fast path the
// lanes stay empty.
func (g *group) pump() {
	defer close(g.pumpDone)
	err := contain.Call(func() error { return g.lanes.Pump(g.lifeCtx, g.advance) })
	if err != nil && g.lifeCtx.Err() == nil {
		g.fail(fmt.Errorf("advance: %w", err))
	}
}

func (g *group) advance(batch []producer.Settled) error {
	started := time.Now()
	err := g.withDeadline(g.lifeCtx, "advance", g.options.AdvanceTimeout, func(ctx context.Context) error {
		return g.source.get().(producer.Producer).Advance(ctx, batch)
	})
	g.options.OnAdvance(Advance{Key: g.stream.Key, Batch: batch, Took: time.Since(started), Err: err})
	return err
}

// withDeadline runs the user's code with a timeout. A call that heeds it gets to name the cause; one that does not
// fails the group a moment later, whether or not it ever returns.
func (g *group) withDeadline(
	parent context.Context, what string, timeout time.Duration, call func(context.Context) error,
) error {
	ctx, cancel := context.WithTimeout(parent, timeout)
	defer cancel()
	overdue := time.AfterFunc(timeout+cancelGrace, func() {
		g.fail(fmt.Errorf("%s: no answer within %v: %w", what, timeout, context.DeadlineExceeded))
	})
	defer overdue.Stop()
	return contain.Call(func() error { return call(ctx) })
}
