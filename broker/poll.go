package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// read opens the source and polls it, until the polling is stopped or something fails.
func (g *group) read() {
	defer close(g.readDone)
	if err := retry.Sleep(g.pollCtx, g.options.CohortGrace); err != nil {
		return
	}
	g.awaitPredecessors()
	if g.pollCtx.Err() != nil {
		return
	}
	source, err := g.open()
	if err != nil {
		if g.pollCtx.Err() == nil {
			g.fail(fmt.Errorf("open: %w", err))
		}
		return
	}
	if !g.source.install(source) {
		g.closeSource(source)
		return
	}
	for g.waitToPoll() {
		err := contain.Call(func() error { return g.readBatch(source) })
		switch {
		case err == nil:
			continue
		case err == ErrStreamEnded: //nolint:errorlint // a wrapped one comes from the user's code, and is a failure
			g.finishQueues()
		case g.workCtx.Err() == nil && !errors.Is(err, subscriber.ErrSetClosed):
			g.fail(err)
		}
		return
	}
}

// waitToPoll waits while too much is outstanding, or redeliveries are backing off. It reports false once the polling
// has been stopped.
func (g *group) waitToPoll() bool {
	return g.lanes.WaitForRoom(g.pollCtx) == nil && g.subscribers.WaitToPoll(g.pollCtx) == nil && g.pollCtx.Err() == nil
}

// awaitPredecessors returns once the key's earlier groups have closed their sources. If two sources were open together,
// the older could commit last, and move the broker's position back.
func (g *group) awaitPredecessors() {
	defer func() { g.predecessors = nil }() // or each group would keep all earlier ones in memory
	for _, old := range g.predecessors {
		select {
		case <-old.workCtx.Done():
		case <-g.pollCtx.Done():
			return
		}
		// The old group has one stop timeout for its goroutines and another for Close. If it takes longer than both, Close
		// is ignoring its context and may never return.
		closeCtx, cancel := context.WithTimeout(g.pollCtx, 2*(g.options.StopTimeout+cancelGrace))
		closed := waitForAll(closeCtx, old.done)
		cancel()
		if !closed && g.pollCtx.Err() == nil {
			g.log.Error("the stream's previous source is ignoring the deadline of Close; opening another anyway")
		}
	}
}

// finishQueues lets the subscribers work through what was polled before the end of the stream, and then ends the group.
func (g *group) finishQueues() {
	g.log.Info("stream ended")
	g.subscribers.End(fmt.Errorf("stream %q: %w", g.stream.Key, ErrStreamEnded))
	_ = g.subscribers.WaitUntilIdle(g.workCtx) // if the group is ending already, end does the waiting
	g.beginEnding()
}

func (g *group) open() (source producer.Source, err error) {
	err = g.withDeadline(g.pollCtx, "open", g.options.OpenTimeout, func(ctx context.Context) error {
		source, err = g.stream.Open(ctx)
		return err
	})
	if err == nil && source == nil {
		err = errors.New("the opener returned no source")
	}
	return source, err
}

// readBatch polls once, screens the messages, and fans them out.
func (g *group) readBatch(source producer.Source) error {
	messages, err := g.source.poll(g.pollCtx)
	if err != nil && g.pollCtx.Err() != nil {
		messages, err = nil, nil // the error comes from stopPolling, so it is no failure
	}
	switch {
	case err == io.EOF: //nolint:errorlint // a wrapped io.EOF is a broken connection, not the end of the stream
		return ErrStreamEnded
	case err != nil:
		return fmt.Errorf("poll: %w", err)
	case slices.Contains(messages, nil):
		return errors.New("poll: the source returned a nil message")
	case len(messages) == 0:
		return nil
	}
	g.polled.Store(true)
	g.fanOutEdges.Add(1)
	defer g.fanOutEdges.Add(1)
	g.options.OnPoll(Poll{Key: g.stream.Key, Messages: len(messages)})

	_, tracked := source.(producer.Producer)
	if g.stream.Expand != nil {
		return g.expandAndDeliver(messages, tracked)
	}
	batch := subscriber.Batch{Messages: messages}
	if g.stream.Screen != nil {
		batch.Refusals, err = g.stream.Screen(g.workCtx, messages)
		if err != nil {
			return fmt.Errorf("screen: %w", err)
		}
		if batch.Refusals != nil && len(batch.Refusals) != len(messages) {
			return fmt.Errorf("screen: %d refusals for %d messages", len(batch.Refusals), len(messages))
		}
	}
	return g.deliver(batch, tracked)
}

func (g *group) deliver(batch subscriber.Batch, tracked bool) error {
	batch.Tracked = tracked
	if !tracked && g.fanOutShare != nil {
		batch.QueueSize = g.queueSizeFor(batch.Messages)
	}
	return g.subscribers.Deliver(g.workCtx, batch)
}

// queueSizeFor returns how many such messages a queue may hold. The fast path has no lanes to count their bytes, so the
// queues alone bound those.
func (g *group) queueSizeFor(messages []*producer.Message) int {
	bytes := 0
	for _, m := range messages {
		bytes += m.Size()
	}
	average := bytes/len(messages) + 1
	return max(g.fanOutShare.Limit(bytes, g.options.HighBytes)/average, 1)
}
