package file

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// History returns an opener of the lines that the file at the path holds when it is called. Files that were rotated
// away are left out. Given the same Checkpoints and Name, messages have the IDs that [Opener] gives them. To learn
// those, opening reads the file through once. With a Glob, it covers each file that matches then.
//
// The source saves no position. It is a [producer.BacklogReporter], which has caught up once a Poll has found no more.
// After an error, Poll may be called again and goes on from where it was.
func History(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		config, err := config.withDefaults()
		if err != nil {
			return nil, err
		}
		loading, cancel := context.WithTimeout(ctx, saveTimeout)
		defer cancel()
		start, err := loadPosition(loading, config)
		if err != nil {
			return nil, err
		}
		if len(config.Glob) > 0 {
			h, err := openGlobHistory(ctx, config, start)
			if err != nil {
				return nil, err
			}
			return h, nil
		}
		scout, err := newFollower(config, start)
		if err != nil {
			return nil, err
		}
		h := &history{scout: scout}
		if err := h.plan(ctx); err != nil {
			scout.close()
			return nil, err
		}
		return h, nil
	}
}

type history struct {
	// scout has gone the way that the live reader will, and so has counted the same generations. It stands at the end,
	// and owns the file.
	scout  *follower
	reader *reader
	last   int64 // the ordinal of the last line

	left     atomic.Int64
	finished atomic.Bool
}

func (h *history) plan(ctx context.Context) error {
	if h.scout.firstSize == 0 {
		return nil
	}
	for ctx.Err() == nil {
		step, err := h.scout.step(ctx)
		if err != nil {
			return err
		}
		if !step.reached.IsZero() {
			end := h.scout.reader
			h.reader = newReader(&textReader{file: end.lines.file, id: end.lines.id}, h.scout.config)
			h.reader.at.Generation = end.at.Generation
			h.last = end.at.Lines
			h.left.Store(h.last)
			return nil
		}
		if len(step.records) == 0 && step.began == nil {
			_ = retry.Sleep(ctx, h.scout.config.PollInterval) // the loop looks at ctx
		}
	}
	return ctx.Err()
}

// Poll implements [producer.Source].
func (h *history) Poll(ctx context.Context) ([]*producer.Message, error) {
	if h.left.Load() == 0 {
		h.finished.Store(true)
		<-ctx.Done()
		return nil, ctx.Err()
	}
	path := h.scout.config.Path
	records, err := h.reader.read(ctx)
	records = slices.DeleteFunc(records, func(r record) bool { return r.end.Lines > h.last })
	// Lines that were written over the old ones belong to another generation.
	if _, changed := h.scout.reader.lines.peek(); errors.Is(changed, errRewritten) {
		records, err = nil, changed
	}
	if len(records) == 0 { // with records, an error will come again
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("reading the history of %s: %w", path, cmp.Or(err, errRewritten)))
	}
	h.left.Store(h.last - records[len(records)-1].end.Lines)
	return messagesOf(records, h.scout.config, nil), nil
}

// Backlog implements [producer.BacklogReporter].
func (h *history) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: h.left.Load(), CaughtUp: h.finished.Load()}, nil
}

// Close implements [producer.Source].
func (h *history) Close(context.Context) error {
	h.scout.close()
	return nil
}
