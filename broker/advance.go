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

// advance tells the source the outcomes of settled messages of one lane. Only a producer.Producer has any.
func (g *group) advance(batch []producer.Settled) error {
	if g.stream.Expand != nil {
		return g.advanceExpanded(batch)
	}
	advance := g.callAdvance(batch)
	g.options.OnAdvance(advance)
	return advance.Err
}

func (g *group) callAdvance(batch []producer.Settled) Advance {
	started := time.Now()
	var redelivered []*producer.Message
	err := g.withDeadline(g.lifeCtx, "advance", g.options.AdvanceTimeout, func(ctx context.Context) error {
		source := g.source.get().(producer.Producer)
		if err := source.Advance(ctx, batch); err != nil {
			return err
		}
		redelivered = redeliveries(source, batch)
		return nil
	})
	return Advance{Key: g.stream.Key, Batch: batch, Took: time.Since(started), Redelivered: redelivered, Err: err}
}

// redeliveries returns the messages of an advanced batch that will come again.
func redeliveries(source producer.Producer, batch []producer.Settled) (again []*producer.Message) {
	if reporter, ok := source.(producer.RedeliveryReporter); ok {
		return reporter.Redeliveries(batch)
	}
	for i := range batch {
		if batch[i].Outcome.Failed > 0 {
			again = append(again, batch[i].Message)
		}
	}
	return again
}

// withDeadline calls a source's code with a timeout. A call that heeds the timeout returns its own error, which says
// best what went wrong. One that does not may never return, so a timer fails the group a moment later.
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
