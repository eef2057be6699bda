package totals

import (
	"context"
	"database/sql"
	"math"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// These bound the events that one sync reads to count them, and that a flush does.
const (
	readPerSync  = 1_000_000
	readPerFlush = 20_000
)

// eventCounts is what the stored events between two cursors add to their triggers' totals. Its zero value is nothing.
type eventCounts struct {
	after, through int64
	lines          []byte
}

func (c *eventCounts) add(trigger string, firings sqlstore.Firings) {
	c.lines = appendLine(c.lines, Subject{Trigger, trigger}, change{
		{value: firings.Events, figure: uint8(Events)},
		{value: firings.LastMicros, figure: uint8(LastFired), replaces: true},
	})
}

// countEvents counts the events after a cursor. It reads no more than limit of them, and none that this process has
// counted as it stored them.
func countEvents(ctx context.Context, db *sqlstore.Database, after, limit int64) (eventCounts, error) {
	counts, own := eventCounts{after: after}, db.TakeOwnEvents()
	switch {
	case own.Through <= after:
		_, err := counts.read(ctx, db, math.MaxInt64, limit)
		return counts, err
	case own.After < after: // Some have been counted already. Stopping at their end makes the next ones fit.
		_, err := counts.read(ctx, db, own.Through, limit)
		return counts, err
	case own.After > after:
		if all, err := counts.read(ctx, db, own.After, limit); !all {
			return counts, err
		}
	}
	for trigger, firings := range own.ByTrigger {
		counts.add(trigger, firings)
	}
	counts.through = own.Through
	return counts, nil
}

// read counts stored events up to a cursor, and reports whether it has reached that. It reads outside any transaction,
// so that it holds up no writer.
func (c *eventCounts) read(ctx context.Context, db *sqlstore.Database, through, limit int64) (all bool, _ error) {
	left := limit
	_, err := sqlstore.Collect(ctx, db.Reads, func(rows *sql.Rows, _ *struct{}) error {
		var trigger string
		var firings sqlstore.Firings
		var last int64
		err := rows.Scan(&trigger, &firings.Events, &last, (*sqlstore.MicrosColumn)(&firings.LastMicros))
		c.add(trigger, firings)
		c.through, left = max(c.through, last), left-firings.Events
		return err
	}, `SELECT trigger_name, count(*), max(cursor), max(fired_at) FROM (
			SELECT trigger_name, cursor, fired_at FROM triggerd_events
			WHERE cursor > $1 AND cursor <= $2 ORDER BY cursor LIMIT $3
		) AS uncounted GROUP BY trigger_name`, c.after, through, limit)
	return err == nil && left > 0, sqlstore.Describe("count the events", err)
}
