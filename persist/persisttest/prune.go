package persisttest

import (
	"time"

	"github.com/triggerd/triggerd/persist"
)

var pruneChecks = []check{
	{"oldest first, within the limit", oldestFirst},
	{"readers hold events back", readersHoldBack},
	{"cursors are never reused", cursorsNeverReused},
	{"a wrong clock does not stop it", wrongClock},
}

var evening = noon.Add(6 * time.Hour)

// prune deletes events from before the evening, and checks how many.
func (f *fixture) prune(limit, want int) {
	f.Helper()
	deleted, err := f.pruner().Prune(f.Context(), evening, limit)
	f.must(err)
	if deleted != want {
		f.Fatalf("pruned %d events with a limit of %d, want %d", deleted, limit, want)
	}
}

func oldestFirst(f *fixture) {
	f.prune(10, 0)
	batch := persist.Batch{Events: events(0, 6), DeadLetters: []persist.DeadLetter{letter(0)}}
	stored := batch.Events
	stored[1].Time, stored[5].Time = evening, evening.Add(time.Hour)
	f.must(f.store.Append(f.Context(), batch))

	f.prune(0, 0)
	f.prune(2, 2)
	batch.Events = []persist.Event{stored[1], stored[3], stored[4], stored[5]}
	f.expect(batch)
	f.prune(10, 2)
	batch.Events = []persist.Event{stored[1], stored[5]}
	f.expect(batch)
}

func readersHoldBack(f *fixture) {
	stored := f.add(events(0, 10)...)
	f.must(f.cursors().SaveCursor(f.Context(), "new", 0))
	f.must(f.cursors().SaveCursor(f.Context(), "slow", stored[2].Cursor))
	f.must(f.cursors().SaveCursor(f.Context(), "fast", stored[7].Cursor))
	f.prune(100, 0)
	f.must(f.cursors().DeleteCursor(f.Context(), "new"))
	f.prune(100, 3)
	f.must(f.cursors().SaveCursor(f.Context(), "slow", stored[9].Cursor))
	f.prune(100, 5)
	f.expect(persist.Batch{Events: stored[8:]})
}

func cursorsNeverReused(f *fixture) {
	last := f.add(events(0, 3)...)[2].Cursor
	f.prune(10, 3)
	f.reopen()
	if again := f.add(event(0))[0].Cursor; again <= last {
		f.Fatalf("a pruned event came back with cursor %d, want one past %d", again, last)
	}
}

func wrongClock(f *fixture) {
	stored := events(0, 4500)
	for i := range 2500 {
		stored[i].Time = noon.AddDate(10, 0, 0)
	}
	f.add(stored...)
	f.prune(1000, 1000)
	f.prune(1000, 1000)
	f.prune(1000, 0)
}
