package sqlstore

import (
	"context"
	"time"
)

// An index on every event's time would slow each append, and with none a search for expired events would read the
// whole table whenever there are none. So the schema indexes one cursor in 1024. The newest expired sample says
// roughly where expired events end, and the search stops a little past it.
const (
	findEdge = `
		SELECT coalesce(max(cursor), 0) FROM (
			SELECT cursor FROM triggerd_events
			WHERE cursor > coalesce((
				SELECT cursor FROM triggerd_events
				WHERE cursor % 1024 = 0 AND fired_at < $1 ORDER BY fired_at DESC LIMIT 1), 0) - 1
			ORDER BY cursor LIMIT $2) AS beyond`
	leastLookAhead = 2048

	// SQLite bounds a search by only one of several conditions on the cursor. So the search is given one, which is the
	// edge or the slowest reader's cursor. Otherwise it would read every expired event that a paused sink holds back.
	findSlowest = `SELECT coalesce(min(cursor), $1) FROM triggerd_readers`
	findExpired = `
		SELECT coalesce(min(cursor), 0), coalesce(max(cursor), 0) FROM (
			SELECT cursor FROM triggerd_events WHERE fired_at < $1 AND cursor <= $2 ORDER BY cursor LIMIT $3) AS expired`
	// A reader may have been added since the search.
	deleteExpired = `DELETE FROM triggerd_events WHERE fired_at < $1 AND cursor BETWEEN $2 AND $3
		AND NOT EXISTS (SELECT 1 FROM triggerd_readers WHERE cursor < $3)`
	deleteEmptySpans = `DELETE FROM triggerd_event_spans
		WHERE last_cursor < coalesce((SELECT min(cursor) FROM triggerd_events), $1 + 1)`
)

// Prune deletes at most limit of the oldest events that were fired before the given time and that every saved cursor
// has passed. Once none is left, it indexes events by trigger and stream, if any need that.
func (s Store) Prune(ctx context.Context, before time.Time, limit int) (int, error) {
	deleted, err := s.prune(ctx, s.db.Time(Clamp(before)), limit)
	if err == nil && deleted < int64(limit) {
		_ = s.db.IndexEvents(ctx) // Searches are only slower without it, and a full disk must not make pruning fail.
	}
	return int(deleted), Describe("prune events", err)
}

func (s Store) prune(ctx context.Context, before any, limit int) (deleted int64, _ error) {
	if s.db.Writes == nil {
		return 0, ErrReadOnly
	}
	var edge, slowest, first, last int64
	if err := s.db.Reads.QueryRowContext(ctx, findEdge, before, max(limit, leastLookAhead)).Scan(&edge); err != nil {
		return 0, err
	}
	if err := s.db.Reads.QueryRowContext(ctx, findSlowest, edge).Scan(&slowest); err != nil {
		return 0, err
	}
	err := s.db.Reads.QueryRowContext(ctx, findExpired, before, min(edge, slowest), max(limit, 0)).Scan(&first, &last)
	if err != nil || last == 0 {
		return 0, err
	}
	err = s.db.Write(ctx, func(script *Script) error {
		script.Count(&deleted, deleteExpired, before, first, last)
		return nil
	})
	if err != nil {
		return 0, err
	}
	// This goes alone, since an append may wait for a span under its lock, and the deletion above can be long.
	if first/spanEvents != (last+1)/spanEvents {
		_, _ = s.db.Exec(ctx, deleteEmptySpans, last) // A later call deletes them too.
	}
	return deleted, nil
}
