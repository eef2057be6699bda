package replay

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
)

const pageTimeout = time.Minute

// A dryRunStore stands in for the store in a dry run. It keeps only IDs, to tell new rows from copies. Calls of Append
// must not overlap, and a writer's do not.
type dryRunStore struct {
	known map[persist.ID]struct{}
}

// newDryRunStore notes the stored rows that a replay could repeat. store is nil if there is none.
func newDryRunStore(ctx context.Context, store persist.Reader, plan config.Replay) (*dryRunStore, error) {
	s := &dryRunStore{known: map[persist.ID]struct{}{}}
	if store == nil {
		return s, nil
	}
	err := eachRow(ctx, store.Events, persist.Query{Stream: plan.Stream.Name, Trigger: plan.Trigger.Name},
		func(e persist.Event) persist.Cursor {
			s.add(e.ID)
			return e.Cursor
		})
	if err != nil {
		return nil, err
	}
	return s, eachRow(ctx, store.DeadLetters, persist.Query{Stream: plan.Stream.Name},
		func(d persist.DeadLetter) persist.Cursor {
			s.add(d.ID)
			return d.Cursor
		})
}

func eachRow[Row any](
	ctx context.Context, page func(context.Context, persist.Query) ([]Row, error), query persist.Query,
	visit func(Row) persist.Cursor,
) error {
	for {
		reading, cancel := context.WithTimeout(ctx, pageTimeout)
		rows, err := page(reading, query)
		cancel()
		if err != nil || len(rows) == 0 {
			return err
		}
		for _, row := range rows {
			query.After = visit(row)
		}
	}
}

// add returns a cursor for a new row, and zero for a copy.
func (s *dryRunStore) add(id persist.ID) persist.Cursor {
	if _, known := s.known[id]; known {
		return 0
	}
	s.known[id] = struct{}{}
	return persist.Cursor(len(s.known))
}

func (s *dryRunStore) Append(_ context.Context, batch persist.Batch) error {
	for i := range batch.Events {
		batch.Events[i].Cursor = s.add(batch.Events[i].ID)
	}
	for i := range batch.DeadLetters {
		batch.DeadLetters[i].Cursor = s.add(batch.DeadLetters[i].ID)
	}
	return nil
}
