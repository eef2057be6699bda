package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// skipCopies zeroes the cursor of each row whose ID is stored, or repeats an earlier row's, and counts the rows that it
// has zeroed. A stored row that the batch itself deletes is no reason to skip one.
//
// It locks nothing, so another append may yet store one of the other rows first. The insert then fails.
func (s *Store) skipCopies(ctx context.Context, conn *pgx.Conn, batch persist.Batch) (int, error) {
	resolved, unparked := map[persist.ID]bool{}, map[string]persist.Cursor{}
	for _, id := range batch.Resolved {
		resolved[id] = true
	}
	for _, u := range batch.Unparked {
		unparked[u.Trigger] = max(unparked[u.Trigger], u.Through)
	}
	finder := copyFinder{conn: conn, mode: s.mode}
	err := skipIn(ctx, &finder, sqlstore.Events, batch.Events,
		func(e *persist.Event) *persist.ID { return &e.ID }, func(storedRow) bool { return false })
	if err != nil {
		return 0, err
	}
	err = skipIn(ctx, &finder, sqlstore.DeadLetters, batch.DeadLetters,
		func(d *persist.DeadLetter) *persist.ID { return &d.ID }, func(r storedRow) bool { return resolved[r.id] })
	if err != nil {
		return 0, err
	}
	err = skipIn(ctx, &finder, sqlstore.Parked, batch.Parked,
		func(p *persist.Parked) *persist.ID { return &p.ID },
		func(r storedRow) bool { return r.cursor <= unparked[r.trigger] })
	return finder.skipped, err
}

type copyFinder struct {
	conn    *pgx.Conn
	mode    pgx.QueryExecMode
	skipped int
}

type storedRow struct {
	id      persist.ID
	trigger string
	cursor  persist.Cursor
}

func skipIn[R any](
	ctx context.Context, finder *copyFinder, table sqlstore.Table[R], rows []R,
	idOf func(*R) *persist.ID, isDeleted func(storedRow) bool,
) error {
	const idsPerQuery = 10_000
	taken := make(map[persist.ID]bool, len(rows))
	for some := range slices.Chunk(rows, idsPerQuery) {
		ids := make([][]byte, len(some))
		for i := range some {
			ids[i] = idOf(&some[i])[:]
		}
		// LIMIT keeps the planner to the index. With stale statistics it could otherwise read the whole table.
		found, err := finder.conn.Query(ctx, `SELECT stored.* FROM unnest(CAST($1 AS bytea[])) AS wanted, LATERAL (
			SELECT id, trigger_name, cursor FROM `+table.Name+` WHERE id = wanted LIMIT 1) AS stored`,
			withMode(finder.mode, []any{ids})...)
		if err != nil {
			return err
		}
		var row storedRow
		var id []byte
		_, err = pgx.ForEachRow(found, []any{&id, &row.trigger, (*int64)(&row.cursor)}, func() error {
			copy(row.id[:], id)
			taken[row.id] = taken[row.id] || !isDeleted(row)
			return nil
		})
		if err != nil {
			return err
		}
	}
	for i := range rows {
		id, cursor := *idOf(&rows[i]), table.Cursor(&rows[i])
		if taken[id] && *cursor != 0 {
			*cursor = 0
			finder.skipped++
		}
		taken[id] = true
	}
	return nil
}
