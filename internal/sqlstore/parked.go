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

func countParked(exec Exec, parked []persist.Parked) error {
	if len(parked) == 0 {
		return nil
	}
	added := map[string]int64{}
	for i := range parked {
		if parked[i].Cursor != 0 {
			added[parked[i].Trigger]++
		}
	}
	return adjustCounts(exec, added)
}

func unpark(exec Exec, unparked []persist.Unpark) error {
	if len(unparked) == 0 {
		return nil
	}
	changes := map[string]int64{}
	for _, u := range unparked {
		if isText(u.Trigger) { // no row has any other name, and PostgreSQL would refuse one as a parameter
			changes[u.Trigger] = max(changes[u.Trigger], int64(u.Through))
		}
	}
	for trigger, through := range changes {
		const rows = `trigger_name = $1 AND cursor <= $2`
		if _, err := exec(deleteParents(Parked.Name, DeadLetters.Name, rows), trigger, through); err != nil {
			return err
		}
		deleted, err := exec(`DELETE FROM triggerd_parked WHERE `+rows, trigger, through)
		if err != nil {
			return err
		}
		changes[trigger] = -deleted
	}
	return adjustCounts(exec, changes)
}

func adjustCounts(exec Exec, changes map[string]int64) error {
	for trigger, change := range changes {
		if change == 0 {
			continue
		}
		_, err := exec(`INSERT INTO triggerd_parked_counts (trigger_name, messages) VALUES ($1, $2)
			ON CONFLICT (trigger_name) DO UPDATE SET messages = triggerd_parked_counts.messages + excluded.messages`,
			trigger, change)
		if err != nil {
			return err
		}
	}
	return nil
}
