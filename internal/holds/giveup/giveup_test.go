package giveup

import (
	"errors"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestRequestsAreForEventsThatTheSinkHasYetToDeliver(t *testing.T) {
	ctx := t.Context()
	store, err := sqlite.Open(ctx, filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close() //nolint:errcheck // the test has its result by then
	var events []persist.Event
	for i, trigger := range []string{"t", "t", "t", "other"} {
		events = append(events, persist.Event{ID: persist.EventID("s", strconv.Itoa(i), trigger, 0), Trigger: trigger})
	}
	if err := store.Append(ctx, persist.Batch{Events: events}); err != nil {
		t.Fatal(err)
	}
	if err := store.SaveCursor(ctx, "out", events[0].Cursor); err != nil {
		t.Fatal(err)
	}
	delivered, first, second, unrelated := events[0].ID, events[1].ID, events[2].ID, events[3].ID
	ask := func(ids ...persist.ID) error { return Ask(ctx, store, "out", []string{"t"}, ids) }
	want := func(err, wantErr error, ids ...persist.ID) {
		t.Helper()
		requests, pendingErr := Pending(ctx, store, "out")
		sameEvent := func(r Request, id persist.ID) bool { return r.Event == id }
		if !errors.Is(err, wantErr) || pendingErr != nil || !slices.EqualFunc(requests, ids, sameEvent) {
			t.Errorf("got %v, %v and %v; want %v and %v", err, pendingErr, requests, wantErr, ids)
		}
	}

	want(ask(first, delivered), ErrNotWaiting)
	want(ask(first, unrelated), ErrNotWaiting)
	want(ask(second, first), nil, first, second)
	want(Clear(ctx, store, "out", first), nil, second)
}
