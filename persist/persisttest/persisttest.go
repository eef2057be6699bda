// Package persisttest checks that a [persist.Store] keeps its contract.
package persisttest

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// An Opener opens one store, and gives the same data on every call. The suite closes a store before it opens it again.
type Opener func(ctx context.Context) (persist.Store, error)

// Run runs the suite as subtests of t. Each calls create once, to make a place for a new, empty store.
func Run(t *testing.T, create func(t *testing.T) Opener) {
	t.Helper()
	for _, topic := range []struct {
		name   string
		checks []check
	}{
		{"append", appendChecks},
		{"content", contentChecks},
		{"read", readChecks},
		{"positions", positionChecks},
		{"prune", pruneChecks},
		{"state", stateChecks},
		{"delivery", deliveryChecks},
		{"operations", operationChecks},
	} {
		for _, c := range topic.checks {
			t.Run(topic.name+"/"+c.name, func(t *testing.T) {
				f := &fixture{T: t, open: create(t)}
				t.Cleanup(f.close)
				f.reopen()
				c.run(f)
			})
		}
	}
}

type check struct {
	name string
	run  func(*fixture)
}

// A fixture is a test and its store. Its methods end the test on any error.
type fixture struct {
	*testing.T
	open  Opener
	store persist.Store
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) close() {
	f.Helper()
	if store := f.store; store != nil {
		f.store = nil
		f.must(store.Close())
	}
}

func (f *fixture) reopen() {
	f.Helper()
	f.close()
	store, err := f.open(f.Context())
	f.must(err)
	f.store = store
}

// add appends events and returns them with their cursors.
func (f *fixture) add(events ...persist.Event) []persist.Event {
	f.Helper()
	f.must(f.store.Append(f.Context(), persist.Batch{Events: events}))
	return events
}

// all reads every row that q selects, page by page.
func (f *fixture) all(q persist.Query) persist.Batch {
	f.Helper()
	return persist.Batch{
		Events:      readAll(f, f.store.Events, q, func(e persist.Event) persist.Cursor { return e.Cursor }),
		DeadLetters: readAll(f, f.store.DeadLetters, q, func(d persist.DeadLetter) persist.Cursor { return d.Cursor }),
	}
}

func readAll[R any](
	f *fixture, read func(context.Context, persist.Query) ([]R, error), q persist.Query, cursor func(R) persist.Cursor,
) (all []R) {
	f.Helper()
	for {
		page, err := read(f.Context(), q)
		f.must(err)
		if len(page) == 0 {
			return all
		}
		for _, row := range page {
			if cursor(row) <= q.After {
				f.Fatalf("cursor %d follows %d", cursor(row), q.After)
			}
			q.After = cursor(row)
		}
		all = append(all, page...)
	}
}

// expect checks that the store holds exactly these rows.
func (f *fixture) expect(want persist.Batch) {
	f.Helper()
	f.same(want, f.all(persist.Query{}))
}

// same compares bytes whole, since cmp would walk megabytes one at a time.
func (f *fixture) same(want, got persist.Batch) {
	f.Helper()
	asString := func(b []byte) string { return fmt.Sprint("nil:", b == nil, " ", string(b)) }
	if diff := cmp.Diff(want, got, cmp.Transformer("bytes", asString)); diff != "" {
		f.Fatalf("rows differ (-want +got):\n%.4000s", diff)
	}
}

var noon = time.Date(2026, 1, 2, 12, 0, 0, 123_456_000, time.UTC)

func event(n int) persist.Event {
	messageID := "orders/0/" + strconv.Itoa(n)
	return persist.Event{
		ID: persist.EventID("orders", messageID, "big", 0), Stream: "orders", Trigger: "big",
		MessageID: messageID, Key: []byte("key"), Time: noon, Data: fmt.Appendf(nil, `{"n":%d}`, n),
	}
}

// events returns the events numbered from first up to, but not including, end.
func events(first, end int) []persist.Event {
	all := make([]persist.Event, 0, end-first)
	for n := first; n < end; n++ {
		all = append(all, event(n))
	}
	return all
}

func letter(n int) persist.DeadLetter {
	messageID := "orders/0/" + strconv.Itoa(n)
	return persist.DeadLetter{
		ID: persist.DeadLetterID("orders", messageID, "big", "ops"), Stream: "orders", Trigger: "big", Sink: "ops",
		Reason: "no good", Time: noon, MessageID: messageID, Key: []byte("key"), Body: []byte("body"),
		Headers: []producer.Header{{Name: "a", Value: []byte("1")}}, MessageTime: noon.Add(-time.Hour),
	}
}
