package sqlstore_test

import (
	"errors"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
)

// reads lists the methods that change nothing. Every other method, including any that is added, must pass the fence.
var reads = []string{
	"CountDeadLetters", "CountFeed", "CountParked", "DeadLetters", "Events", "Feed", "LastCursor", "ListCursors",
	"LoadCheckpoint", "LoadCursor", "LoadState", "Parked", "Ping", "Rollbacks", "Settings",
}

func openStore(t *testing.T) persist.Store {
	t.Helper()
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func TestEveryWriteOfAFencedStoreIsRefusedAndNoReadIs(t *testing.T) {
	store := openStore(t)
	expired := persist.Event{ID: persist.EventID("s", "1", "t", 0)} // so that Prune has something to delete
	if err := store.Append(t.Context(), persist.Batch{Events: []persist.Event{expired}}); err != nil {
		t.Fatal(err)
	}
	refusal := errors.New("refused")
	fenced := reflect.ValueOf(sqlstore.DatabaseOf(store).Fenced(func(*sqlstore.Script) error { return refusal }))

	samples := []reflect.Value{reflect.ValueOf(t.Context()), reflect.ValueOf(time.Now()), reflect.ValueOf(1)}
	for method, call := range fenced.Methods() {
		if method.Name == "KeepsParts" { // It only marks the type.
			continue
		}
		var args []reflect.Value
		for parameter := range call.Type().Ins() {
			arg := reflect.Zero(parameter)
			if i := slices.IndexFunc(samples, func(v reflect.Value) bool { return v.Type().AssignableTo(parameter) }); i >= 0 {
				arg = samples[i]
			}
			args = append(args, arg)
		}
		results := call.Call(args)
		err, _ := reflect.TypeAssert[error](results[len(results)-1])
		want := refusal
		if slices.Contains(reads, method.Name) {
			want = nil
		}
		if !errors.Is(err, want) {
			t.Errorf("%s gave %v, want %v", method.Name, err, want)
		}
	}
	if err := store.SaveCursor(t.Context(), "out", 1); err != nil {
		t.Errorf("the store itself gave %v, but only its view is fenced", err)
	}
}

func TestWriteForOutdatedEventsIsRefused(t *testing.T) {
	store := openStore(t)
	for _, outdated := range []bool{false, true} {
		ctx := sqlstore.UnlessOutdated(t.Context(), func() bool { return outdated })
		saveErr := store.SaveCursor(ctx, "out", 1)
		handleErr := store.Handle(ctx, persist.Claim{Reader: "out"}, func(persist.Tx, []bool) error { return nil })
		if (saveErr != nil) != outdated || (handleErr != nil) != outdated {
			t.Errorf("with outdated %v, the writes gave %v and %v", outdated, saveErr, handleErr)
		}
	}
}
