package sqlstore

import (
	"context"
	"fmt"

	"github.com/triggerd/triggerd/persist"
)

const (
	defaultPageRows = 1000
	// pageBytes bounds a page of more than one row.
	pageBytes = 16 << 20
)

// Events returns one page of events, oldest first.
func (s Store) Events(ctx context.Context, q persist.Query) ([]persist.Event, error) {
	events, err := readPage(ctx, s.db.Reads, Events, q)
	return events, Describe("read events", err)
}

// DeadLetters returns one page of dead letters, oldest first.
func (s Store) DeadLetters(ctx context.Context, q persist.Query) ([]persist.DeadLetter, error) {
	letters, err := readPage(ctx, s.db.Reads, DeadLetters, q)
	return letters, Describe("read dead letters", err)
}

// readPage measures a page before it fetches it, so that large rows which would not fit never leave the database.
func readPage[R any](ctx context.Context, db Querier, t Table[R], q persist.Query) ([]R, error) {
	if !isText(q.Stream) || !isText(q.Trigger) {
		return nil, nil // no row has such a name
	}
	const selected = `($1 = '' OR stream = $1) AND ($2 = '' OR trigger_name = $2)`
	measure := fmt.Sprintf(`
		SELECT count(*), coalesce(min(cursor), 0), coalesce(max(cursor), 0), coalesce(sum(size), 0)
		FROM (SELECT cursor, %s AS size FROM %s WHERE %s AND cursor > $3 ORDER BY cursor LIMIT $4) AS page`,
		t.size, t.Name, selected)
	fetch := fmt.Sprintf(`SELECT %s FROM %s WHERE %s AND cursor BETWEEN $3 AND $4 ORDER BY cursor`,
		t.Columns, t.Name, selected)

	limit := int64(q.Limit)
	if limit <= 0 {
		limit = defaultPageRows
	}
	for {
		var count, first, last, size int64
		err := db.QueryRowContext(ctx, measure, q.Stream, q.Trigger, int64(q.After), limit).
			Scan(&count, &first, &last, &size)
		if err != nil || count == 0 {
			return nil, err
		}
		if count > 1 && size > pageBytes {
			limit = count / 2
			continue
		}
		// If the page was pruned meanwhile there may be another after it.
		if rows, err := Collect(ctx, db, t.scan, fetch, q.Stream, q.Trigger, first, last); err != nil || len(rows) > 0 {
			return rows, err
		}
	}
}
