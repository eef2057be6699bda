package persisttest

import (
	"maps"
	"strconv"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

var parkingChecks = []check{
	{"parked messages keep their content and order, and are stored once", checkParking},
	{"unparking deletes a prefix of one trigger's messages", checkUnparking},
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
		got = append(got, readAll(f, f.parking().Parked, query, func(p persist.Parked) persist.Cursor { return p.Cursor })...)
	}
	f.same(persist.Batch{Parked: want}, persist.Batch{Parked: got})
	counts, err := f.parking().CountParked(f.Context())
	f.must(err)
	if !maps.Equal(counts, wantCounts) {
		f.Fatalf("the counts are %v, want %v", counts, wantCounts)
	}
}

func checkParking(f *fixture) {
	f.expectParked()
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
	f.expectParked()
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
