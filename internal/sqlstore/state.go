package sqlstore

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/triggerd/triggerd/persist"
)

// appendStates accepts a segment only if it is the next of its log. Otherwise a process that carried on after the log
// was deleted would store the log's tail, and the next reader would take that for the whole state.
func appendStates(exec Exec, segments []persist.StateSegment) error {
	for _, s := range segments {
		name := keyFor(s.Trigger)
		changed, err := exec(`INSERT INTO triggerd_states (trigger_name, number, data)
			SELECT CAST($1 AS text), CAST($2 AS bigint), $3
			WHERE (SELECT coalesce(max(number), 0) + 1 FROM triggerd_states WHERE trigger_name = $1) = $2`,
			name, s.Number, s.Data)
		if err == nil && changed == 0 { // it may be a second try at a commit whose answer was lost
			changed, err = exec(`UPDATE triggerd_states SET number = number
				WHERE trigger_name = $1 AND number = $2 AND data = $3`, name, s.Number, s.Data)
		}
		if err == nil && changed == 0 {
			err = fmt.Errorf("trigger %q: %w", s.Trigger, persist.ErrStateConflict)
		}
		if err == nil && s.DropBefore > 0 {
			_, err = exec(`DELETE FROM triggerd_states WHERE trigger_name = $1 AND number < $2`, name, s.DropBefore)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// LoadState returns one page of a trigger's state, in order.
func (s Store) LoadState(ctx context.Context, trigger string, after int64) ([]persist.StateSegment, error) {
	scan := func(rows *sql.Rows, segment *persist.StateSegment) error {
		segment.Trigger = trigger
		return rows.Scan(&segment.Number, &segment.Data)
	}
	segments, err := Collect(ctx, s.db.Reads, scan, `
		SELECT number, data FROM triggerd_states WHERE trigger_name = $1 AND number IN (
			SELECT number FROM (
				SELECT number, sum(size) OVER (ORDER BY number) - size AS bytes_before FROM (
					SELECT number, octet_length(data) AS size FROM triggerd_states
					WHERE trigger_name = $1 AND number > $2 ORDER BY number LIMIT $3) AS candidates
			) AS measured WHERE bytes_before < $4)
		ORDER BY number`, keyFor(trigger), after, defaultPageRows, pageBytes)
	return segments, Describe("load a trigger's state", err)
}
