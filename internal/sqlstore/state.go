package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/persist"
)

// appendStates accepts a segment only if it is the next of its log. Otherwise a process that carried on after the log
// was deleted would store the log's tail, and the next reader would take that for the whole state.
func appendStates(script *Script, segments []persist.StateSegment) {
	// A statement cannot see its own rows, so each holds at most one segment of a trigger.
	var rounds [][]persist.StateSegment
	earlier := map[string]int{}
	for _, s := range segments {
		round := earlier[s.Trigger]
		if round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[round] = append(rounds[round], s)
		earlier[s.Trigger]++
	}
	for _, round := range rounds {
		for some := range slices.Chunk(round, valuesPerStatement) {
			appendSegments(script, some)
		}
	}
}

// appendSegments takes segments of different triggers, no more than fit in one statement. One that is stored already is
// no conflict, as this may be a second try at a commit whose answer was lost.
func appendSegments(script *Script, segments []persist.StateSegment) {
	var rows, drops [][]any
	for _, s := range segments {
		rows = append(rows, []any{keyFor(s.Trigger), s.Number, s.Data})
		if s.DropBefore > 0 {
			drops = append(drops, []any{keyFor(s.Trigger), s.DropBefore})
		}
	}
	conflict := persist.ErrStateConflict
	if len(segments) == 1 { // A writer divides a refused batch until that is so.
		conflict = fmt.Errorf("trigger %q: %w", segments[0].Trigger, conflict)
	}
	for given, args := range Values(rows) {
		script.Steps = append(script.Steps, Step{
			SQL: `INSERT INTO triggerd_states (trigger_name, number, data) SELECT * FROM ` + given + `
				WHERE (SELECT coalesce(max(number), 0) + 1 FROM triggerd_states WHERE trigger_name = column1) = column2
					OR (SELECT data = column3 FROM triggerd_states WHERE trigger_name = column1 AND number = column2)
				ON CONFLICT (trigger_name, number) DO UPDATE SET number = excluded.number`,
			Args: args, Least: len(rows), Refusal: conflict,
		})
	}
	for given, args := range Values(drops) {
		script.Add(`DELETE FROM triggerd_states WHERE (trigger_name, number) IN (SELECT trigger_name, number
			FROM `+given+` CROSS JOIN triggerd_states WHERE trigger_name = column1 AND number < column2)`, args...)
	}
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
