package sqlstore

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/persist"
)

const (
	defaultPageRows = 1000
	// pageBytes bounds a page of more than one row.
	pageBytes = 16 << 20
)

// Events returns one page of events, oldest first.
func (s Store) Events(ctx context.Context, q persist.Query) ([]persist.Event, error) {
	events, err := readPage(ctx, s.db, Events, filterFor(q), q)
	return events, Describe("read events", err)
}

// DeadLetters returns one page of dead letters, oldest first.
func (s Store) DeadLetters(ctx context.Context, q persist.Query) ([]persist.DeadLetter, error) {
	f := filterFor(q)
	f.named("sink", q.Sink)
	if q.Retry {
		f.and("retry = 1")
	}
	letters, err := readPage(ctx, s.db, DeadLetters, f, q)
	return letters, Describe("read dead letters", err)
}

// A filter is a condition and its arguments.
type filter struct {
	sql  string
	args []any
}

func everything() filter { return filter{sql: "1 = 1"} }

func filterFor(q persist.Query) filter {
	f := everything()
	f.named("stream", q.Stream)
	f.named("trigger_name", q.Trigger)
	return f
}

// and adds a condition, in which each $? stands for the next argument. Copies of the filter are not affected.
func (f *filter) and(condition string, args ...any) {
	f.sql += " AND " + condition
	for _, arg := range args {
		f.bind(arg)
	}
}

func (f *filter) bind(arg any) {
	f.args = append(slices.Clip(f.args), arg)
	f.sql = strings.Replace(f.sql, "$?", fmt.Sprint("$", len(f.args)), 1)
}

func (f *filter) named(column, name string) {
	switch {
	case !isText(name):
		f.and("1 = 0") // no row has such a name
	case name != "":
		f.and(column+" = $?", name)
	}
}

// readPage measures a page before it fetches it, so that large rows which would not fit never leave the database.
// Of q it uses the cursors and the limits.
func readPage[R any](ctx context.Context, d *Database, t Table[R], f filter, q persist.Query) ([]R, error) {
	db := d.Reads
	columns, rowSize := t.reading(d)
	limit, order := q.Limit, "ASC"
	if limit <= 0 {
		limit = defaultPageRows
	}
	maxBytes := int64(pageBytes)
	if q.MaxBytes > 0 {
		maxBytes = min(maxBytes, int64(q.MaxBytes))
	}
	if q.Before != 0 {
		order = "DESC"
		f.and("cursor < $?", int64(q.Before))
	}
	for {
		measure := f
		measure.and("cursor > $? ORDER BY cursor "+order+" LIMIT $?", int64(q.After), int64(limit))
		var count int
		var first, last, size int64
		err := db.QueryRowContext(ctx, fmt.Sprintf(`
			SELECT count(*), coalesce(min(cursor), 0), coalesce(max(cursor), 0), coalesce(sum(size), 0)
			FROM (SELECT cursor, %s AS size FROM %s WHERE %s) AS page`, rowSize, t.Name, measure.sql), measure.args...).
			Scan(&count, &first, &last, &size)
		if err != nil || count == 0 {
			return nil, err
		}
		if count > 1 && size > maxBytes {
			limit = max(min(count*3/4, int(int64(count)*maxBytes/size)), 1)
			continue
		}
		fetch := f
		fetch.and("cursor BETWEEN $? AND $? ORDER BY cursor LIMIT $?", first, last, int64(limit))
		query := fmt.Sprintf(`SELECT %s FROM %s WHERE %s`, columns, t.Name, fetch.sql)
		// If the page was pruned meanwhile there may be another after it.
		if rows, err := Collect(ctx, db, t.scan, query, fetch.args...); err != nil || len(rows) > 0 {
			return rows, err
		}
	}
}
