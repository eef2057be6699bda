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
	changes        changes
}

// countEvents reads outside any transaction, so that it holds up no writer.
func countEvents(ctx context.Context, db *sqlstore.Database, after int64) (eventCounts, error) {
	type group struct {
		trigger             string
		events, last, fired int64
	}
	groups, err := sqlstore.Collect(ctx, db.Reads, func(rows *sql.Rows, g *group) error {
		return rows.Scan(&g.trigger, &g.events, &g.last, (*sqlstore.MicrosColumn)(&g.fired))
	}, `SELECT trigger_name, count(*), max(cursor), max(fired_at) FROM (
			SELECT trigger_name, cursor, fired_at FROM triggerd_events WHERE cursor > $1 ORDER BY cursor LIMIT $2
		) AS uncounted GROUP BY trigger_name`, after, maxCounted)
	counts := eventCounts{after: after, changes: changes{}}
	for _, g := range groups {
		c := counts.changes.of(Subject{Trigger, g.trigger})
		c.values[Events] = g.events
		c.values[LastFired], c.replaces[LastFired] = g.fired, true
		counts.through = max(counts.through, g.last)
	}
	return counts, sqlstore.Describe("count the events", err)
}

// save does nothing if another node has counted any of these events meanwhile.
func (e eventCounts) save(ctx context.Context, tx *sql.Tx, version int64) error {
	if e.through == 0 {
		return nil
	}
	moved, err := sqlstore.ExecIn(ctx, tx)(`UPDATE triggerd_totals_state SET counted = $2 WHERE counted = $1`,
		e.after, e.through)
	if err != nil || moved == 0 {
		return err
	}
	return write(ctx, tx, e.changes, version)
}
