package persisttest

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/persist"
)

var readChecks = []check{
	{"pages", pages},
	{"filters", filters},
	{"large rows are all reached", largeRows},
	{"a follower misses nothing", follower},
}

func pages(f *fixture) {
	stored := f.add(events(0, 1010)...)
	for _, c := range []struct {
		query persist.Query
		want  []persist.Event
	}{
		{persist.Query{}, stored[:1000]},
		{persist.Query{Limit: 3}, stored[:3]},
		{persist.Query{After: stored[4].Cursor, Limit: 1}, stored[5:6]},
		{persist.Query{After: stored[1000].Cursor}, stored[1001:]},
	} {
		page, err := f.store.Events(f.Context(), c.query)
		f.must(err)
		f.same(persist.Batch{Events: c.want}, persist.Batch{Events: page})
	}
	f.same(persist.Batch{}, f.all(persist.Query{After: stored[1009].Cursor}))
}

func filters(f *fixture) {
	var batch persist.Batch
	for n, names := range [][2]string{{"a", "x"}, {"a", "y"}, {"b", "x"}, {"b", "y"}, {"", "y"}} {
		e, d := event(n), letter(n)
		e.Stream, e.Trigger, d.Stream, d.Trigger = names[0], names[1], names[0], names[1]
		batch.Events, batch.DeadLetters = append(batch.Events, e), append(batch.DeadLetters, d)
	}
	f.must(f.store.Append(f.Context(), batch))
	for q, rows := range map[persist.Query][]int{
		{Stream: "b"}:               {2, 3},
		{Trigger: "y", Limit: 1}:    {1, 3, 4},
		{Stream: "b", Trigger: "x"}: {2},
		{Trigger: "%"}:              nil,
		{Stream: "\x00\xff"}:        nil,
	} {
		var want persist.Batch
		for _, n := range rows {
			want.Events, want.DeadLetters = append(want.Events, batch.Events[n]), append(want.DeadLetters, batch.DeadLetters[n])
		}
		f.same(want, f.all(q))
	}
}

func largeRows(f *fixture) {
	stored := events(0, 3)
	stored[1].Key = make([]byte, 17<<20)
	roundTrip(f, persist.Batch{Events: stored})
}

// follower reads by cursor while large and small batches race to commit.
func follower(f *fixture) {
	const writers, rounds = 4, 10
	var group sync.WaitGroup
	defer group.Wait()
	var finished, written atomic.Int64
	errs := make([]error, writers)
	for w := range writers {
		group.Go(func() {
			defer finished.Add(1)
			for range rounds {
				size := 1 + w%2*100
				end := int(written.Add(int64(size)))
				errs[w] = errors.Join(errs[w], f.store.Append(f.Context(), persist.Batch{Events: events(end-size, end)}))
			}
		})
	}
	var seen int
	var q persist.Query
	for last := false; !last; {
		last = finished.Load() == writers
		for _, e := range f.all(q).Events {
			q.After = e.Cursor
			seen++
		}
	}
	f.must(errors.Join(errs...))
	if seen != int(written.Load()) {
		f.Fatalf("the follower saw %d of %d events", seen, written.Load())
	}
}
