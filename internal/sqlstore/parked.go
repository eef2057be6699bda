package sqlstore

import (
	"context"

	"github.com/triggerd/triggerd/persist"
)

// Parked returns one page of parked messages, oldest first.
func (s Store) Parked(ctx context.Context, q persist.Query) ([]persist.Parked, error) {
	parked, err := readPage(ctx, s.db, Parked, filterFor(q), q)
	return parked, Describe("read parked messages", err)
}

// CountParked returns the number of messages for each trigger that has any.
func (s Store) CountParked(ctx context.Context) (map[string]int64, error) {
	counts, err := collectMap[int64](ctx, s.db.Reads,
		`SELECT trigger_name, messages FROM triggerd_parked_counts WHERE messages > 0`)
	return counts, Describe("count parked messages", err)
}

// addToParkedCounts ends an INSERT into triggerd_parked_counts.
const addToParkedCounts = ` WHERE true
	ON CONFLICT (trigger_name) DO UPDATE SET messages = triggerd_parked_counts.messages + excluded.messages`

func countParked(script *Script, parked []persist.Parked) {
	added := map[string]int64{}
	for i := range parked {
		if parked[i].Cursor != 0 {
			added[parked[i].Trigger]++
		}
	}
	for given, args := range Values(rowsOf(added)) {
		script.Add(`INSERT INTO triggerd_parked_counts (trigger_name, messages) SELECT * FROM `+given+addToParkedCounts,
			args...)
	}
}

func unpark(script *Script, unparked []persist.Unpark) {
	through := map[string]int64{}
	for _, u := range unparked {
		if isText(u.Trigger) { // no row has any other name, and PostgreSQL would refuse one as a parameter
			through[u.Trigger] = max(through[u.Trigger], int64(u.Through))
		}
	}
	const isGiven = ` WHERE trigger_name = column1 AND cursor <= column2`
	for given, args := range Values(rowsOf(through)) {
		// CROSS JOIN has SQLite look up each given trigger, and not read every parked message.
		rows := `cursor IN (SELECT cursor FROM ` + given + ` CROSS JOIN triggerd_parked` + isGiven + `)`
		script.Add(deleteParents(Parked.Name, DeadLetters.Name, rows, `NOT EXISTS (SELECT 1 FROM `+given+isGiven+`)`),
			args...)
		script.Add(`INSERT INTO triggerd_parked_counts (trigger_name, messages)
			SELECT column1, -(SELECT count(*) FROM triggerd_parked`+isGiven+`) FROM `+given+addToParkedCounts, args...)
		script.Add(`DELETE FROM triggerd_parked WHERE `+rows, args...)
		script.Add(`DELETE FROM triggerd_parked_counts
			WHERE messages = 0 AND trigger_name IN (SELECT column1 FROM `+given+`)`, args...)
	}
}

func rowsOf(byTrigger map[string]int64) (rows [][]any) {
	for trigger, number := range byTrigger {
		rows = append(rows, []any{trigger, number})
	}
	return rows
}
