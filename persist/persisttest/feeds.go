package persisttest

import (
	"slices"

	"github.com/triggerd/triggerd/persist"
)

var feedChecks = []check{
	{"a feed holds a sink's triggers and what is addressed to it", feeds},
	{"an event is fed to the sinks that it is for", checkEventsForSinks},
}

func feeds(f *fixture) {
	all := events(0, 6)
	all[1].Trigger, all[2].To, all[3].To, all[3].Trigger = "other", "elsewhere", "ops", "sink:report"
	all[4].Trigger = `it's "quoted" \ é`
	f.add(all...)
	last, err := f.feeds().LastCursor(f.Context())
	f.must(err)
	if last < all[5].Cursor {
		f.Fatalf("the last cursor is %d, below the stored %d", last, all[5].Cursor)
	}

	expect := func(q persist.FeedQuery, want ...persist.Event) {
		f.Helper()
		got, err := f.feeds().Feed(f.Context(), q)
		f.must(err)
		f.same(persist.Batch{Events: want}, persist.Batch{Events: got})
		if count, err := f.feeds().CountFeed(f.Context(), q); err != nil || count != int64(len(want)) {
			f.Fatalf("counted %d with error %v, want %d", count, err, len(want))
		}
	}
	q := persist.FeedQuery{Sink: "ops", Triggers: []string{"big", all[4].Trigger}, Through: last}
	expect(q, all[0], all[3], all[4], all[5])
	q.After, q.Through = all[0].Cursor, all[4].Cursor
	expect(q, all[3], all[4])
	expect(persist.FeedQuery{Sink: "ops", Through: last}, all[3])
}

func checkEventsForSinks(f *fixture) {
	rows := events(0, 4)
	rows[0].For, rows[1].For, rows[2].For = []string{"ops"}, []string{"ops2", "devops"}, []string{"a", "ops", "b"}
	f.add(rows...)
	for _, c := range []struct {
		triggers []string
		want     []persist.ID
	}{
		{nil, []persist.ID{rows[0].ID, rows[2].ID}},
		{[]string{"big"}, []persist.ID{rows[0].ID, rows[1].ID, rows[2].ID, rows[3].ID}},
	} {
		q := persist.FeedQuery{Sink: "ops", Triggers: c.triggers, Through: rows[3].Cursor}
		page, err := f.feeds().Feed(f.Context(), q)
		f.must(err)
		if !slices.EqualFunc(page, c.want, func(e persist.Event, id persist.ID) bool { return e.ID == id }) {
			f.Fatalf("a sink of the triggers %q got %v, want %v", c.triggers, page, c.want)
		}
	}
}
