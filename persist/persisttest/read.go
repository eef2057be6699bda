package persisttest

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/persist"
)

var readChecks = []check{
	{"rows outlive the store", rowsOutliveTheStore},
	{"the first of several copies is kept", duplicatesAreSkipped},
	{"a name that is not text is refused", refusedBatchStoresNothing},
	{"pages", pages},
	{"a page can end at a cursor", checkBackwardPages},
	{"filters", filters},
	{"large rows are all reached", largeRows},
	{"a follower misses nothing", follower},
}

func rowsOutliveTheStore(f *fixture) {
	f.must(f.store.Append(f.Context(), persist.Batch{}))
	f.expect(persist.Batch{})

	batch := persist.Batch{Events: events(0, 300), DeadLetters: []persist.DeadLetter{letter(0), letter(1)}}
	f.must(f.store.Append(f.Context(), batch))
	f.expect(batch)
	f.reopen()
	f.expect(batch)
}

func duplicatesAreSkipped(f *fixture) {
	f.expect(persist.Batch{})
	want := persist.Batch{Events: events(100, 200), DeadLetters: []persist.DeadLetter{letter(1)}}
	f.must(f.store.Append(f.Context(), want))
	f.reopen()

	// Copies of stored rows and of earlier rows, which differ in content and carry a cursor from another attempt.
	batch := persist.Batch{
		Events:      append(events(0, 300), event(7)),
		DeadLetters: []persist.DeadLetter{letter(1), letter(2), letter(2)},
	}
	batch.Events[150].Data, batch.Events[150].Cursor = []byte(`"copy"`), 99
	batch.Events[300].Data, batch.DeadLetters[2].Reason = []byte(`"copy"`), "copy"
	f.must(f.store.Append(f.Context(), batch))
	for i, e := range batch.Events {
		if isCopy := i >= 100 && i < 200 || i == 300; isCopy != (e.Cursor == 0) {
			f.Fatalf("event %d has cursor %d; a copy: %t", i, e.Cursor, isCopy)
		}
	}
	if d := batch.DeadLetters; d[0].Cursor != 0 || d[2].Cursor != 0 {
		f.Fatalf("copies of dead letters have cursors %d and %d", d[0].Cursor, d[2].Cursor)
	}
	want.Events = slices.Concat(want.Events, batch.Events[:100], batch.Events[200:300], f.add(event(300)))
	want.DeadLetters = append(want.DeadLetters, batch.DeadLetters[1])
	f.expect(want)
}

func refusedBatchStoresNothing(f *fixture) {
	f.expect(persist.Batch{})
	for _, name := range []string{"nul\x00", "\xff"} {
		badEvent, badLetter := event(1), letter(1)
		badEvent.Trigger, badLetter.Sink = name, name
		for _, batch := range []persist.Batch{
			{Events: []persist.Event{event(0), badEvent}, DeadLetters: []persist.DeadLetter{letter(0)}},
			{Events: []persist.Event{event(0)}, DeadLetters: []persist.DeadLetter{letter(0), badLetter}},
		} {
			if err := f.store.Append(f.Context(), batch); !errors.Is(err, persist.ErrRefused) {
				f.Fatalf("the name %q gave %v, want ErrRefused", name, err)
			}
		}
	}
	f.expect(persist.Batch{Events: f.add(event(0))})
}

func checkBackwardPages(f *fixture) {
	rows := f.add(events(0, 6)...)
	page, err := f.reader().Events(f.Context(), persist.Query{Before: rows[5].Cursor, Limit: 2})
	f.must(err)
	f.same(persist.Batch{Events: rows[3:5]}, persist.Batch{Events: page})
	page, err = f.reader().Events(f.Context(), persist.Query{After: rows[0].Cursor, Before: rows[2].Cursor})
	f.must(err)
	f.same(persist.Batch{Events: rows[1:2]}, persist.Batch{Events: page})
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
		page, err := f.reader().Events(f.Context(), c.query)
		f.must(err)
		f.same(persist.Batch{Events: c.want}, persist.Batch{Events: page})
	}
	f.same(persist.Batch{}, f.all(persist.Query{After: stored[1009].Cursor}))
}

func filters(f *fixture) {
	f.expect(persist.Batch{})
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
	f.expect(persist.Batch{})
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
