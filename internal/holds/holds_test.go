package holds

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/memstore"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantSync(t *testing.T, b *Board, want ...string) {
	t.Helper()
	changed, err := b.Sync(t.Context())
	slices.Sort(changed)
	if err != nil || !slices.Equal(slices.Compact(changed), want) {
		t.Errorf("the sync gave %q and %v, want %q", changed, err, want)
	}
}

func TestBoardsOfOneKindFollowEachOtherThroughTheStore(t *testing.T) {
	store := new(memstore.Store)
	here, there, sinks := NewBoard(store, Triggers), NewBoard(store, Triggers), NewBoard(store, Sinks)
	must(t, here.Pause(t.Context(), "a"))
	wantSync(t, there, "a")
	wantSync(t, there)
	wantSync(t, sinks)
	if hold := there.Get("a"); hold == nil || hold.Quarantined {
		t.Errorf("the hold is %+v, want a pause", hold)
	}
	must(t, there.Resume(t.Context(), "a"))
	wantSync(t, here, "a")
	if all := here.All(); len(all) > 0 {
		t.Errorf("still held: %v", all)
	}
}

func TestAQuarantineHoldsAtOnceAndIsStoredWhenTheStoreIsBack(t *testing.T) {
	store := new(memstore.Store)
	here, there := NewBoard(store, Triggers), NewBoard(store, Triggers)
	store.SetDown(true)
	must(t, here.Save(t.Context())) // with nothing to save
	here.Quarantine("a", "boom")
	here.Quarantine("a", "a later crash")
	if err := here.Save(t.Context()); err == nil || here.Get("a") == nil {
		t.Errorf("saving gave %v, and the hold is %v", err, here.Get("a"))
	}
	if err := here.Pause(t.Context(), "b"); err == nil || here.Get("b") != nil {
		t.Errorf("a pause that was not stored gave %v, and the hold is %v", err, here.Get("b"))
	}

	store.SetDown(false)
	wantSync(t, here, "a")
	wantSync(t, there, "a")
	if hold := there.Get("a"); hold == nil || !hold.Quarantined || hold.Reason != "boom" {
		t.Errorf("the stored hold is %+v", hold)
	}
}

func TestABoardWithNoStoreKeepsItsHoldsInMemory(t *testing.T) {
	b := NewBoard(nil, Sinks)
	must(t, b.Pause(t.Context(), "a"))
	b.Quarantine("b", "boom")
	must(t, b.Resume(t.Context(), "a"))
	wantSync(t, b)
	if all := b.All(); len(all) != 1 || !all["b"].Quarantined {
		t.Errorf("the holds are %v", all)
	}
}

// A restorableStore can be replaced by another, which counts as a rollback.
type restorableStore struct {
	*memstore.Store
	rollbacks int64
}

func (*restorableStore) Ping(context.Context) error { return nil }

func (s *restorableStore) Rollbacks() int64 { return s.rollbacks }

func TestAfterARollbackABoardHasWhatTheStoreHas(t *testing.T) {
	backup := new(memstore.Store)
	must(t, NewBoard(backup, Triggers).Pause(t.Context(), "old"))
	store := &restorableStore{Store: new(memstore.Store)}
	b := NewBoard(store, Triggers)
	must(t, b.Pause(t.Context(), "lost"))
	wantSync(t, b, "lost")

	store.Store, store.rollbacks = backup, 1
	wantSync(t, b, "lost", "old")
	if b.Get("lost") != nil || b.Get("old") == nil {
		t.Errorf("the holds are %v", b.All())
	}
}

func TestOnlyCrashesThatComeCloseTogetherReachTheLimit(t *testing.T) {
	succeed := func(times int) func(*Crashes) {
		return func(c *Crashes) {
			for range times {
				c.NoteSuccess()
			}
		}
	}
	for name, test := range map[string]struct {
		beforeLast func(*Crashes)
		want       int
	}{
		"in a row":              {succeed(0), CrashLimit},
		"after a few successes": {succeed(HealthyRun - 1), CrashLimit},
		"after a healthy run":   {succeed(HealthyRun), 1},
		"after the window":      {func(*Crashes) { time.Sleep(CrashWindow) }, 1},
		"after the limit":       {func(c *Crashes) { c.Add() }, 1},
	} {
		synctest.Test(t, func(t *testing.T) {
			var crashes Crashes
			for range CrashLimit - 1 {
				crashes.Add()
			}
			test.beforeLast(&crashes)
			if got := crashes.Add(); got != test.want {
				t.Errorf("%s: the count is %d, want %d", name, got, test.want)
			}
		})
	}
}
