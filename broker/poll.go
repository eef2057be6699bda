package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/roster"
	"github.com/triggerd/triggerd/producer"
)

// read opens the source and polls it, until the polling is stopped or something fails.
func (g *group) read() {
	defer close(g.readDone)
	if retry.Sleep(g.polling, g.options.CohortGrace) != nil || g.polling.Err() != nil {
		return
	}
	source, err := g.open()
	if err != nil {
		if g.polling.Err() == nil {
			g.fail(fmt.Errorf("open: %w", err))
		}
		return
	}
	if !g.source.install(source) {
		g.closeSource(source)
		return
	}
	for g.lanes.WaitForRoom(g.polling) == nil && g.polling.Err() == nil {
		err := contain.Call(func() error { return g.readBatch(source) })
		if err != nil && g.working.Err() == nil && !errors.Is(err, roster.ErrClosed) {
			g.fail(err)
		}
		if err != nil {
			return
		}
	}
}

func (g *group) open() (source producer.Source, err error) {
	err = g.withDeadline(g.polling, "open", g.options.OpenTimeout, func(ctx context.Context) error {
		source, err = g.stream.Open(ctx)
		return err
	})
	if err == nil && source == nil {
		err = errors.New("the opener returned no source")
	}
	return source, err
}

func (g *group) readBatch(source producer.Source) error {
	messages, err := g.source.poll(g.polling)
	if err != nil && g.polling.Err() != nil {
		messages, err = nil, nil // the poll was called off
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
	g.options.OnPoll(Poll{Key: g.stream.Key, Messages: len(messages)})

	batch := roster.Batch{Messages: messages}
	_, batch.Tracked = source.(producer.Producer)
	if g.stream.Screen != nil {
		if batch.Refusals, err = g.stream.Screen(g.working, messages); err != nil {
			return fmt.Errorf("screen: %w", err)
		}
		if batch.Refusals != nil && len(batch.Refusals) != len(messages) {
			return fmt.Errorf("screen: %d refusals for %d messages", len(batch.Refusals), len(messages))
		}
	}
	return g.roster.Deliver(g.working, batch)
}
