package sinkcursors

import (
	"errors"
	"maps"
	"path/filepath"
	"testing"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestOnlyANewSinkIsGivenACursor(t *testing.T) {
	ctx := t.Context()
	store, err := sqlite.Open(ctx, filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close() //nolint:errcheck // the test has its result by then
	events := []persist.Event{{ID: persist.EventID("s", "1", "t", 0)}, {ID: persist.EventID("s", "2", "t", 0)}}
	err = errors.Join(store.Append(ctx, persist.Batch{Events: events}),
		store.SaveCursor(ctx, "known", 1), store.SaveCursor(ctx, "removed", 1))
	if err != nil {
		t.Fatal(err)
	}

	got, registerErr := Register(ctx, store, map[string]bool{"known": true, "earliest": false, "latest": true})
	stored, listErr := store.ListCursors(ctx)
	want := map[string]persist.Cursor{"known": 1, "removed": 1, "earliest": 0, "latest": events[1].Cursor}
	if err := errors.Join(registerErr, listErr); err != nil || !maps.Equal(got, want) || !maps.Equal(stored, want) {
		t.Errorf("got %v, stored %v and %v; want %v", got, stored, err, want)
	}
}
