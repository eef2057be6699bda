package persisttest

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/persist"
)

var appendChecks = []check{
	{"rows outlive the store", rowsOutliveTheStore},
	{"duplicates are skipped", duplicatesAreSkipped},
	{"a refused batch stores nothing", refusedBatchStoresNothing},
	{"a cancelled call is not a refusal", cancelledCall},
	{"racing copies are stored once", racingCopies},
}

func rowsOutliveTheStore(f *fixture) {
	f.must(f.store.Ping(f.Context()))
	f.must(f.store.Append(f.Context(), persist.Batch{}))
	f.expect(persist.Batch{})

	batch := persist.Batch{Events: events(0, 300), DeadLetters: []persist.DeadLetter{letter(0), letter(1)}}
	f.must(f.store.Append(f.Context(), batch))
	f.expect(batch)
	f.reopen()
	f.expect(batch)
}

func duplicatesAreSkipped(f *fixture) {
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

func cancelledCall(f *fixture) {
	ctx, cancel := context.WithCancel(f.Context())
	cancel()
	err := f.store.Append(ctx, persist.Batch{Events: events(0, 3)})
	if !errors.Is(err, context.Canceled) || errors.Is(err, persist.ErrRefused) {
		f.Fatalf("got %v, want only context.Canceled", err)
	}
	f.expect(persist.Batch{Events: f.add(events(0, 3)...)})
}

// racingCopies appends the same rows in opposite orders, which deadlocks a store that locks row by row.
func racingCopies(f *fixture) {
	const rows = 200
	batches := [][]persist.Event{events(0, rows), events(0, rows), events(0, rows), events(0, rows)}
	slices.Reverse(batches[1])
	slices.Reverse(batches[3])
	errs := make([]error, len(batches))
	var writers sync.WaitGroup
	for i, batch := range batches {
		writers.Go(func() { errs[i] = f.store.Append(f.Context(), persist.Batch{Events: batch}) })
	}
	writers.Wait()
	f.must(errors.Join(errs...))

	fresh := slices.DeleteFunc(slices.Concat(batches...), func(e persist.Event) bool { return e.Cursor == 0 })
	if stored := f.all(persist.Query{}).Events; len(fresh) != rows || len(stored) != rows {
		f.Fatalf("%d events were reported new and %d stored, want %d", len(fresh), len(stored), rows)
	}
}
