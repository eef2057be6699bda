package totals

import (
	"context"
	"database/sql"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// maxCounted bounds the events that one sync counts.
const maxCounted = 1_000_000

// eventCounts is what the stored events between two cursors add to their triggers' totals. Its zero value is nothing.
type eventCounts struct {
	after, through int64
	lines          []byte
}

// countEvents reads outside any transaction, so that it holds up no writer.
func countEvents(ctx context.Context, db *sqlstore.Database, after int64) (eventCounts, error) {
	counts := eventCounts{after: after}
	_, err := sqlstore.Collect(ctx, db.Reads, func(rows *sql.Rows, _ *struct{}) error {
		var trigger string
		var events, last, fired int64
		err := rows.Scan(&trigger, &events, &last, (*sqlstore.MicrosColumn)(&fired))
		counts.lines = appendLine(counts.lines, Subject{Trigger, trigger},
			change{{value: events, figure: uint8(Events)}, {value: fired, figure: uint8(LastFired), replaces: true}})
		counts.through = max(counts.through, last)
		return err
	}, `SELECT trigger_name, count(*), max(cursor), max(fired_at) FROM (
			SELECT trigger_name, cursor, fired_at FROM triggerd_events WHERE cursor > $1 ORDER BY cursor LIMIT $2
		) AS uncounted GROUP BY trigger_name`, after, maxCounted)
	return counts, sqlstore.Describe("count the events", err)
}
