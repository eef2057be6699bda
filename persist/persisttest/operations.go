package persisttest

import (
	"maps"
	"slices"
	"strconv"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

var operationChecks = []check{
	{"parked messages keep their content and order, and are stored once", checkParking},
	{"unparking deletes a prefix of one trigger's messages", checkUnparking},
	{"settings are read by revision, deletions included", checkSettings},
	{"an event is fed to the sinks that it is for", checkEventsForSinks},
	{"a page can end at a cursor", checkBackwardPages},
	{"dead letters are dropped and counted", checkDropping},
}

func parked(trigger string, n int) persist.Parked {
	messageID := "orders/0/" + strconv.Itoa(n)
	return persist.Parked{
		ID: persist.ParkedID("orders", messageID, trigger), Stream: "orders", Trigger: trigger, MessageID: messageID,
		Key: []byte("key"), Body: []byte("\x00\xff"), Headers: []producer.Header{{Name: "a"}}, MessageTime: noon,
	}
}

func (f *fixture) expectParked(want ...persist.Parked) {
	f.Helper()
	wantCounts := map[string]int64{}
	for _, p := range want {
		wantCounts[p.Trigger]++
	}
	var got []persist.Parked
	for _, trigger := range []string{"a", "b"} {
		query := persist.Query{Trigger: trigger, Limit: 2}
		got = append(got, readAll(f, f.store.Parked, query, func(p persist.Parked) persist.Cursor { return p.Cursor })...)
	}
	f.same(persist.Batch{Parked: want}, persist.Batch{Parked: got})
	counts, err := f.store.CountParked(f.Context())
	f.must(err)
	if !maps.Equal(counts, wantCounts) {
		f.Fatalf("the counts are %v, want %v", counts, wantCounts)
	}
}

func checkParking(f *fixture) {
	first := []persist.Parked{parked("a", 9), parked("b", 9), parked("a", 2), parked("a", 9)}
	first[2].Body = nil
	f.must(f.store.Append(f.Context(), persist.Batch{Parked: first}))
	second := []persist.Parked{parked("a", 2), parked("a", 5)}
	second[1].Body = []byte{}
	f.must(f.store.Append(f.Context(), persist.Batch{Parked: second}))
	if first[3].Cursor != 0 || second[0].Cursor != 0 {
		f.Fatal("a copy was given a cursor")
	}
	f.reopen()
	f.expectParked(first[0], first[2], second[1], first[1])
}

func checkUnparking(f *fixture) {
	rows := []persist.Parked{parked("b", 1), parked("a", 1), parked("a", 2), parked("a", 3)}
	f.must(f.store.Append(f.Context(), persist.Batch{Parked: rows}))
	again := []persist.Parked{parked("a", 1)}
	f.must(f.store.Append(f.Context(), persist.Batch{
		Unparked: []persist.Unpark{{Trigger: "a", Through: rows[2].Cursor}, {Trigger: "a", Through: rows[1].Cursor}},
		Parked:   again,
	}))
	f.expectParked(rows[3], again[0], rows[0])
	for range 2 {
		f.must(f.store.Append(f.Context(), persist.Batch{
			Unparked: []persist.Unpark{{Trigger: "a", Through: again[0].Cursor}},
		}))
	}
	f.expectParked(rows[0])
}

func checkSettings(f *fixture) {
	var last persist.Revision
	put := func(kind, name string, value []byte) persist.Setting {
		revision, err := f.store.PutSetting(f.Context(), kind, name, value)
		f.must(err)
		if revision <= last {
			f.Fatalf("revision %d follows %d", revision, last)
		}
		last = revision
		return persist.Setting{Name: name, Value: value, Revision: revision}
	}
	put("k", "replaced", []byte("1"))
	put("k", "deleted", []byte("1"))
	put("other", "replaced", []byte("3"))
	want := []persist.Setting{put("k", "empty", []byte{}), put("k", "replaced", []byte("2")), put("k", "deleted", nil)}
	f.reopen()
	for after := persist.Revision(0); ; after, want = want[0].Revision, want[1:] {
		got, err := f.store.Settings(f.Context(), "k", after)
		f.must(err)
		if len(want)+len(got) == 0 {
			return
		}
		if diff := cmp.Diff(want, got); diff != "" {
			f.Fatalf("settings after %d (-want +got):\n%s", after, diff)
		}
	}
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
		page, err := f.store.Feed(f.Context(), persist.FeedQuery{Sink: "ops", Triggers: c.triggers, Through: rows[3].Cursor})
		f.must(err)
		if !slices.EqualFunc(page, c.want, func(e persist.Event, id persist.ID) bool { return e.ID == id }) {
			f.Fatalf("a sink of the triggers %q got %v, want %v", c.triggers, page, c.want)
		}
	}
}

func checkBackwardPages(f *fixture) {
	rows := f.add(events(0, 6)...)
	page, err := f.store.Events(f.Context(), persist.Query{Before: rows[5].Cursor, Limit: 2})
	f.must(err)
	f.same(persist.Batch{Events: rows[3:5]}, persist.Batch{Events: page})
	page, err = f.store.Events(f.Context(), persist.Query{After: rows[0].Cursor, Before: rows[2].Cursor})
	f.must(err)
	f.same(persist.Batch{Events: rows[1:2]}, persist.Batch{Events: page})
}

func checkDropping(f *fixture) {
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: []persist.DeadLetter{letter(1), letter(2)}}))
	dropped, err := f.store.DropDeadLetters(f.Context(), []persist.ID{letter(2).ID, letter(3).ID})
	f.must(err)
	count, err := f.store.CountDeadLetters(f.Context())
	f.must(err)
	if dropped != 1 || count != 1 {
		f.Fatalf("%d dead letters were dropped and %d are left, want one each", dropped, count)
	}
}
