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

	passedByAll = `cursor <= coalesce((SELECT min(cursor) FROM triggerd_readers), $2)`
	findExpired = `
		SELECT coalesce(min(cursor), 0), coalesce(max(cursor), 0) FROM (
			SELECT cursor FROM triggerd_events
			WHERE fired_at < $1 AND cursor <= $2 AND ` + passedByAll + ` ORDER BY cursor LIMIT $3) AS expired`
	deleteExpired = `DELETE FROM triggerd_events WHERE fired_at < $1 AND cursor <= $2 AND cursor >= $3 AND ` + passedByAll
)

// Prune deletes at most limit of the oldest events that were fired before the given time and that every saved cursor
// has passed. It writes nothing if there are none.
func (s Store) Prune(ctx context.Context, before time.Time, limit int) (int, error) {
	deleted, err := s.prune(ctx, s.db.Time(clamp(before)), limit)
	return int(deleted), Describe("prune events", err)
}

func (s Store) prune(ctx context.Context, before any, limit int) (int64, error) {
	if s.db.Writes == nil {
		return 0, ErrReadOnly
	}
	var edge, first, last int64
	if err := s.db.Reads.QueryRowContext(ctx, findEdge, before, max(limit, leastLookAhead)).Scan(&edge); err != nil {
		return 0, err
	}
	err := s.db.Reads.QueryRowContext(ctx, findExpired, before, edge, max(limit, 0)).Scan(&first, &last)
	if err != nil || last == 0 {
		return 0, err
	}
	return s.db.Exec(ctx, deleteExpired, before, last, first)
}
