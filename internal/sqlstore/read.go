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
func (s Store) Events(ctx context.Context, q persist.Query) (events []persist.Event, err error) {
	if (q.Trigger != "" || q.Stream != "") && s.db.Format >= formatWithSpans {
		events, err = s.db.searchEvents(ctx, q)
	} else {
		events, err = readPage(ctx, s.db, Events, filterFor(q), q)
	}
	return events, Describe("read events", err)
}

// DeadLetters returns one page of dead letters, oldest first.
func (s Store) DeadLetters(ctx context.Context, q persist.Query) ([]persist.DeadLetter, error) {
	f := everything()
	named := f.namedByIndex
	if q.Retry { // The index of marked letters is the one to use, as few are marked.
		f.and("retry = 1")
		named = f.named
	}
	named("stream", q.Stream)
	named("trigger_name", q.Trigger)
	named("sink", q.Sink)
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

// indexedLength is how much of a dead letter's names the schema indexes. PostgreSQL could not index a name of any size.
const indexedLength = 200

// namedByIndex is named for a column whose beginning is indexed.
func (f *filter) namedByIndex(column, name string) {
	if len(name) >= indexedLength {
		f.named(column, name)
	} else {
		f.named(fmt.Sprintf("substr(%s, 1, %d)", column, indexedLength), name)
	}
}

// withDefaultLimits fills in a query's Limit and MaxBytes.
func withDefaultLimits(q persist.Query) persist.Query {
	if q.Limit <= 0 {
		q.Limit = defaultPageRows
	}
	if q.MaxBytes <= 0 || q.MaxBytes > pageBytes {
		q.MaxBytes = pageBytes
	}
	return q
}

// readPage uses the cursors and the limits of q.
func readPage[R any](ctx context.Context, d *Database, t Table[R], f filter, q persist.Query) ([]R, error) {
	rows, _, err := readRows(ctx, d, t, f, withDefaultLimits(q))
	return rows, err
}

// readRows measures a page before it fetches it, so that large rows which would not fit never leave the database. more
// says that a limit has ended the page.
func readRows[R any](
	ctx context.Context, d *Database, t Table[R], f filter, q persist.Query,
) (_ []R, more bool, _ error) {
	db := d.Reads
	columns, rowSize := t.reading(d)
	limit, maxBytes, order := q.Limit, int64(q.MaxBytes), "ASC"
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
			return nil, false, err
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
			return rows, count == limit || limit < q.Limit, err
		}
	}
}
