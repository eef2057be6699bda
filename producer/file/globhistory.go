package file

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// A globHistory reads each file that matches from its first line to where it ended at the opening.
type globHistory struct {
	config Config
	// files are those that are left, each with its end as its position. reader is in the first, or nil.
	files  []*trackedFile
	reader *reader

	left     atomic.Int64
	finished atomic.Bool
}

// openGlobHistory first goes the way that the live reader will, to learn the files' IDs.
func openGlobHistory(ctx context.Context, config Config, start savedPositions) (*globHistory, error) {
	scout := newFileSet(config, start)
	defer scout.close()
	for {
		if err := scout.readThrough(ctx); err != nil {
			return nil, err
		}
		if !scout.partial {
			break
		}
		if err := retry.Sleep(ctx, config.PollInterval); err != nil {
			return nil, err
		}
	}
	if problems := scout.Diagnose().Problems; len(problems) > 0 {
		return nil, errors.New(problems[0])
	}
	h := &globHistory{config: config}
	for _, f := range scout.files {
		if f.Lines > 0 && config.Includes(filepath.ToSlash(f.Path)) {
			h.files = append(h.files, f)
			h.left.Add(f.Lines)
		}
	}
	return h, nil
}

// Poll implements [producer.Source].
func (h *globHistory) Poll(ctx context.Context) ([]*producer.Message, error) {
	if len(h.files) == 0 {
		h.finished.Store(true)
		<-ctx.Done()
		return nil, ctx.Err()
	}
	f := h.files[0]
	path := filepath.Join(h.config.Path, f.Path)
	records, err := h.read(ctx, f, path)
	if len(records) == 0 { // with records, an error will come again
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		return nil, fmt.Errorf("reading the history of %s: %w", path, err)
	}
	for i := range records {
		records[i].origin = f.origin
	}
	h.left.Add(-int64(len(records)))
	if records[len(records)-1].end.Lines == f.Lines {
		h.reader.close()
		h.files, h.reader = h.files[1:], nil
	}
	return messagesOf(records, h.config, nil), nil
}

// read returns records or an error.
func (h *globHistory) read(ctx context.Context, f *trackedFile, path string) (records []record, err error) {
	if h.reader == nil {
		if h.reader, err = openReader(path, h.config); err != nil {
			return nil, err
		}
	}
	if h.reader.lines.id != f.File {
		return nil, errRewritten
	}
	records, err = h.reader.read(ctx)
	records = slices.DeleteFunc(records, func(r record) bool { return r.end.Lines > f.Lines })
	if len(records) == 0 && err == nil {
		err = errRewritten
	}
	return records, err
}

// Backlog implements [producer.BacklogReporter].
func (h *globHistory) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: h.left.Load(), CaughtUp: h.finished.Load()}, nil
}

// Close implements [producer.Source].
func (h *globHistory) Close(context.Context) error {
	if h.reader != nil {
		h.reader.close()
	}
	return nil
}
