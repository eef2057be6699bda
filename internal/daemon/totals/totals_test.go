package totals

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

var orders, big = Subject{Stream, "orders"}, Subject{Trigger, "big"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onEachStore(t *testing.T, test func(*testing.T, persist.Store)) {
	t.Helper()
	for name, open := range map[string]func(*testing.T) (persist.Store, error){
		"sqlite": func(t *testing.T) (persist.Store, error) {
			t.Helper()
			return sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		},
		"postgres": func(t *testing.T) (persist.Store, error) {
			t.Helper()
			return postgres.Open(t.Context(), pgtest.Database(t), postgres.Options{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			store, err := open(t)
			must(t, err)
			t.Cleanup(func() { must(t, store.Close()) })
			test(t, store)
		})
	}
}

func newNode(store persist.Store) *Syncer { return NewSyncer(NewTable(), sqlstore.DatabaseOf(store)) }

func (s *Syncer) syncNow(ctx context.Context) error {
	s.triggersDueAt = time.Time{}
	return s.Sync(ctx)
}

func want(t *testing.T, node *Syncer, subject Subject, figure Figure, value int64) {
	t.Helper()
	if got := node.table.Get(subject)[figure]; got != value {
		t.Errorf("%v has %d %s, want %d", subject, got, figureNames[figure], value)
	}
}

func TestNodesThatSyncAtOnceCountEverythingOnce(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		const rounds = 20
		fired := time.UnixMicro(1_700_000_000_000_000)
		nodes := []*Syncer{newNode(store), newNode(store), newNode(store)}
		var working sync.WaitGroup
		for n, node := range nodes {
			working.Go(func() {
				for round := range rounds {
					event := persist.Event{ID: persist.EventID("s", fmt.Sprint(n, "/", round), "big", 0), Trigger: "big", Time: fired}
					node.table.Add(orders, Received, 2)
					if err := store.Append(t.Context(), persist.Batch{Events: []persist.Event{event}}); err != nil {
						t.Error(err)
					}
					if err := node.syncNow(t.Context()); err != nil {
						t.Error(err)
					}
				}
			})
		}
		working.Wait()
		for _, node := range append(nodes, newNode(store)) {
			must(t, node.syncNow(t.Context()))
			want(t, node, orders, Received, 2*3*rounds)
			want(t, node, big, Events, 3*rounds)
			want(t, node, big, LastFired, fired.UnixMicro())
		}
	})
}

func TestChangesOutlastAFailedSave(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		node, out := newNode(store), Subject{Sink, "out"}
		node.table.Add(out, GivenUp, 9)
		must(t, node.Flush(t.Context()))
		node.table.Set(out, GivenUp, 1)
		node.table.Add(orders, Received, 5)
		cancelled, cancel := context.WithCancel(t.Context())
		cancel()
		if node.Flush(cancelled) == nil {
			t.Fatal("the save did not fail")
		}
		node.table.Add(out, GivenUp, 2)
		node.table.Add(orders, Received, 1)
		want(t, node, out, GivenUp, 3)
		must(t, node.Flush(t.Context()))

		other := newNode(store)
		must(t, other.Read(t.Context()))
		want(t, other, out, GivenUp, 3)
		want(t, other, orders, Received, 6)
	})
}

// A lostAnswer lets a transaction commit, and then reports that it failed.
type lostAnswer struct{}

func (lostAnswer) BeforeCommit(context.Context, *sql.Tx) error { return nil }

func (lostAnswer) Transact(_ context.Context, transaction func() error) error {
	return errors.Join(transaction(), io.ErrUnexpectedEOF)
}

func TestASaveWhoseAnswerIsLostCountsOnce(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		node, other := newNode(store), newNode(store)
		sound, faulty := node.db, new(*node.db)
		faulty.Files = lostAnswer{}
		for _, retry := range []func(context.Context) error{node.syncNow, node.Flush} {
			node.db = faulty
			node.table.Add(orders, Received, 5)
			for range 2 {
				if node.syncNow(t.Context()) == nil {
					t.Fatal("the save did not fail")
				}
			}
			node.db = sound
			node.table.Add(orders, Received, 1)
			must(t, retry(t.Context()))
		}
		must(t, other.Read(t.Context()))
		want(t, node, orders, Received, 12)
		want(t, other, orders, Received, 12)
	})
}

func TestDeletedTotalsGoFromEveryNode(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		node, other := newNode(store), newNode(store)
		node.table.Add(orders, Received, 5)
		node.table.Add(big, Handled, 7)
		must(t, node.Flush(t.Context()))
		must(t, other.Read(t.Context()))

		must(t, node.db.Transact(t.Context(), func(tx *sql.Tx) error { return Forget(t.Context(), tx, big) }))
		nothing := func(Subject) bool { return false }
		must(t, node.Sweep(t.Context(), nothing))
		must(t, other.Read(t.Context()))
		want(t, other, big, Handled, 0)
		want(t, other, orders, Received, 5)

		must(t, node.Sweep(t.Context(), nothing))
		must(t, other.Read(t.Context()))
		want(t, other, orders, Received, 0)
	})
}
