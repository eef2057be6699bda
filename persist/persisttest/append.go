package persisttest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/persist"
)

var appenderChecks = []check{
	{"new rows get rising cursors", newRowsGetCursors},
	{"copies are skipped, and their cursors zeroed", copiesAreSkipped},
	{"rows are remembered after reopening", rowsAreRemembered},
	{"a dead letter is no copy of an event", kindsHaveTheirOwnIDs},
	{"awkward content is stored or refused, and is never an outage", awkwardContent},
	{"a cancelled call is not a refusal", cancelledCall},
	{"racing copies are stored once", racingCopies},
}

// These checks need no persist.Reader. They learn what is stored from the cursors that Append sets.

func newRowsGetCursors(f *fixture) {
	f.must(f.store.Append(f.Context(), persist.Batch{}))
	var lastEvent, lastLetter persist.Cursor
	for n := range 3 {
		batch := persist.Batch{Events: events(n*10, n*10+10), DeadLetters: []persist.DeadLetter{letter(n)}}
		f.must(f.store.Append(f.Context(), batch))
		for _, e := range batch.Events {
			if e.Cursor <= lastEvent {
				f.Fatalf("a new event has cursor %d, after %d; set it in the batch's own slice", e.Cursor, lastEvent)
			}
			lastEvent = e.Cursor
		}
		if cursor := batch.DeadLetters[0].Cursor; cursor <= lastLetter {
			f.Fatalf("a new dead letter has cursor %d, after %d", cursor, lastLetter)
		}
		lastLetter = batch.DeadLetters[0].Cursor
	}
}

// appendAndExpect appends a batch, and checks which of its events, and then of its dead letters, were new.
func (f *fixture) appendAndExpect(batch persist.Batch, wantNew ...bool) {
	f.Helper()
	f.must(f.store.Append(f.Context(), batch))
	var isNew []bool
	for _, e := range batch.Events {
		isNew = append(isNew, e.Cursor != 0)
	}
	for _, d := range batch.DeadLetters {
		isNew = append(isNew, d.Cursor != 0)
	}
	if !slices.Equal(isNew, wantNew) {
		f.Fatalf("the rows that have a cursor, and so count as new, are %v; want %v", isNew, wantNew)
	}
}

func copiesAreSkipped(f *fixture) {
	f.appendAndExpect(persist.Batch{Events: events(0, 1), DeadLetters: []persist.DeadLetter{letter(0)}}, true, true)

	// A message can fire twice, so only the ID tells a copy. A copy may differ, and have a cursor from an earlier try.
	changed, second := event(0), event(0)
	changed.Data, changed.Cursor = []byte(`"copy"`), 99
	second.ID = persist.EventID(second.Stream, second.MessageID, second.Trigger, 1)
	f.appendAndExpect(persist.Batch{
		Events:      []persist.Event{changed, second, event(1), event(1)},
		DeadLetters: []persist.DeadLetter{letter(0), letter(1), letter(1)},
	}, false, true, true, false, false, true, false)
}

func rowsAreRemembered(f *fixture) {
	last := f.add(event(0))[0].Cursor
	f.appendAndExpect(persist.Batch{DeadLetters: []persist.DeadLetter{letter(0)}}, true)
	f.reopen()
	batch := persist.Batch{Events: events(0, 2), DeadLetters: []persist.DeadLetter{letter(0)}}
	f.appendAndExpect(batch, false, true, false)
	if batch.Events[1].Cursor <= last {
		f.Fatalf("cursor %d follows %d", batch.Events[1].Cursor, last)
	}
}

// kindsHaveTheirOwnIDs matters because the dead letter for a refused event has that event's ID. If the two were taken
// for copies, a retry of the event would be dropped.
func kindsHaveTheirOwnIDs(f *fixture) {
	inItsPlace := letter(0)
	inItsPlace.ID = event(0).ID
	f.appendAndExpect(persist.Batch{DeadLetters: []persist.DeadLetter{inItsPlace}}, true)
	f.appendAndExpect(persist.Batch{Events: events(0, 1)}, true)
}

// awkwardContent is what a publisher can cause, and a column of type text or jsonb does not take. A store may refuse
// it. But a writer retries any other error for ever, so one such event would stop every trigger.
func awkwardContent(f *fixture) {
	for n, c := range []struct{ data, bytes string }{
		{`"\u0000"`, "plain"}, {`"\ud800"`, "plain"}, {`1e999999`, "plain"}, {`1`, "a\x00b"}, {`1`, "\xff"},
	} {
		e, d := event(3*n), letter(n)
		e.Data, e.MessageID, e.Key = []byte(c.data), c.bytes, []byte(c.bytes)
		f.expectStoredOrRefused(event(3*n+1), persist.Batch{Events: []persist.Event{e}}, e.ID,
			fmt.Sprintf("an event with the data %s and the key and message ID %q", c.data, c.bytes))
		d.Body, d.Reason, d.MessageID = []byte(c.bytes), c.bytes, c.bytes
		f.expectStoredOrRefused(event(3*n+2), persist.Batch{DeadLetters: []persist.DeadLetter{d}}, d.ID,
			fmt.Sprintf("a dead letter with the body, reason and message ID %q", c.bytes))
	}
}

// expectStoredOrRefused appends a good event, followed by a batch's one awkward row.
func (f *fixture) expectStoredOrRefused(good persist.Event, awkward persist.Batch, id persist.ID, what string) {
	f.Helper()
	batch := persist.Batch{Events: []persist.Event{good}}
	batch.Add(awkward)
	err := f.store.Append(f.Context(), batch)
	if err == nil {
		lost := slices.ContainsFunc(batch.Events, isSkipped) || len(batch.DeadLetters) > 0 && batch.DeadLetters[0].Cursor == 0
		if lost {
			f.Fatalf("%s was dropped, with no error", what)
		}
		return
	}
	if !errors.Is(err, persist.ErrRefused) {
		f.Fatalf("%s gave an error that does not wrap persist.ErrRefused, and would be retried for ever: %v", what, err)
	}
	var named interface{ RefusedRow() persist.ID }
	if errors.As(err, &named) && named.RefusedRow() != id {
		f.Fatalf("%s was refused, but the error names another row", what)
	}
	f.expectNew("its batch was refused", good)
}

func cancelledCall(f *fixture) {
	ctx, cancel := context.WithCancel(f.Context())
	cancel()
	err := f.store.Append(ctx, persist.Batch{Events: events(0, 3)})
	if !errors.Is(err, context.Canceled) || errors.Is(err, persist.ErrRefused) {
		f.Fatalf("got %v, want only context.Canceled", err)
	}
	f.expectNew("its call was cancelled", events(0, 3)...)
	f.expectListed(3)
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

	fresh := slices.DeleteFunc(slices.Concat(batches...), isSkipped)
	if len(fresh) != rows {
		f.Fatalf("%d events were reported new, want %d", len(fresh), rows)
	}
	f.expectListed(rows)
}

// expectListed checks how many events the store lists, if it can list them.
func (f *fixture) expectListed(want int) {
	f.Helper()
	if _, ok := f.store.(persist.Reader); !ok {
		return
	}
	if listed := len(f.all(persist.Query{}).Events); listed != want {
		f.Fatalf("%d events are stored, want %d", listed, want)
	}
}
