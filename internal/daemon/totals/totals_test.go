package totals

import (
	"context"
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
		t.Errorf("%v has %d for figure %d, want %d", subject, got, figure, value)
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

// losingAnswers returns a view of a database in which each write commits, and then reports that it failed.
func losingAnswers(db *sqlstore.Database) *sqlstore.Database {
	faulty := *db
	faulty.SendScript = func(ctx context.Context, _ *sqlstore.Database, build func(*sqlstore.Script) error) error {
		return errors.Join(db.Write(ctx, build), io.ErrUnexpectedEOF)
	}
	return &faulty
}

func TestASaveWhoseAnswerIsLostCountsOnce(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		node, other := newNode(store), newNode(store)
		sound, faulty := node.db, losingAnswers(node.db)
		for _, retry := range []func(context.Context) error{node.syncNow, node.Flush} {
			node.db = faulty
			for _, count := range []int64{2, 3} {
				node.table.Add(orders, Received, count)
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

		must(t, node.db.Write(t.Context(), func(script *sqlstore.Script) error { Forget(script, big); return nil }))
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

func TestASaveThatArrivesLateDoesNothing(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		node := newNode(store)
		sound, slow := node.db, new(*node.db)
		var delayed func(*sqlstore.Script) error
		slow.SendScript = func(_ context.Context, _ *sqlstore.Database, build func(*sqlstore.Script) error) error {
			delayed = build
			return context.DeadlineExceeded
		}
		node.db = slow
		node.table.Add(orders, Received, 5)
		if node.Flush(t.Context()) == nil {
			t.Fatal("the save did not fail")
		}
		node.db = sound
		must(t, node.Flush(t.Context()))
		if err := sound.Write(t.Context(), delayed); !errors.Is(err, errOvertaken) {
			t.Errorf("the late save gave %v", err)
		}
		must(t, node.Read(t.Context()))
		want(t, node, orders, Received, 5)
	})
}

func logSize(t *testing.T, node *Syncer) (rows, bytes int) {
	t.Helper()
	must(t, node.db.Reads.QueryRowContext(t.Context(),
		`SELECT count(*), sum(octet_length(changes)) FROM triggerd_totals_log`).Scan(&rows, &bytes))
	return rows, bytes
}

func TestASaveCostsWhatHasChangedAndTheLogStaysShort(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		const triggers, rounds = 3000, 20
		node, behind, odd := newNode(store), newNode(store), Subject{Trigger, "a 1\n\u00e9 2+3"}
		must(t, behind.Read(t.Context()))
		for range rounds {
			for n := range triggers {
				node.table.Add(Subject{Trigger, fmt.Sprint("trigger-", n)}, Handled, 1)
			}
			node.table.Add(odd, Handled, -1)
			must(t, node.syncNow(t.Context()))
		}
		rows, bytes := logSize(t, node)
		if rows > growthFactor+2 {
			t.Errorf("%d saves have left %d rows", rounds, rows)
		}

		must(t, node.syncNow(t.Context())) // with nothing to save
		node.table.Add(big, Handled, 1)
		must(t, node.syncNow(t.Context()))
		if rowsAfter, bytesAfter := logSize(t, node); rowsAfter != rows+1 || bytesAfter > bytes+100 {
			t.Errorf("one count added %d rows and %d bytes", rowsAfter-rows, bytesAfter-bytes)
		}
		for _, reader := range []*Syncer{node, behind, newNode(store)} {
			must(t, reader.Read(t.Context()))
			want(t, reader, Subject{Trigger, "trigger-7"}, Handled, rounds)
			want(t, reader, odd, Handled, -rounds)
			want(t, reader, big, Handled, 1)
		}
	})
}

func TestDamagedLinesAreAnError(t *testing.T) {
	for _, text := range []string{"trigger", "trigger 9 a", "trigger -1 a", "trigger 1 a 5", "trigger 1 a x+1",
		"sink 1 a 1=z"} {
		if err := (storedFigures{}).apply([]byte(text)); !errors.Is(err, errDamaged) {
			t.Errorf("%q gave %v", text, err)
		}
	}
}

func TestANodeCountsItsOwnEventsWithoutReadingThem(t *testing.T) {
	onEachStore(t, func(t *testing.T, store persist.Store) {
		t.Helper()
		node := newNode(store)
		fire := func(numbers ...int) {
			var batch persist.Batch
			for _, n := range numbers {
				batch.Events = append(batch.Events,
					persist.Event{ID: persist.EventID("s", fmt.Sprint(n), "big", 0), Trigger: "big", Time: time.UnixMicro(int64(n))})
			}
			must(t, store.Append(t.Context(), batch))
		}
		fire(1) // before the node's first sync
		must(t, node.syncNow(t.Context()))
		fire(1, 4, 2)
		fire(3, 3)
		_, err := node.db.Exec(t.Context(), `DELETE FROM triggerd_events`)
		must(t, err)
		must(t, node.syncNow(t.Context()))
		want(t, node, big, Events, 4)
		want(t, node, big, LastFired, 4)

		fire(5)
		node.db.TakeOwnEvents() // as if another node had stored it
		fire(6)
		must(t, node.Flush(t.Context()))
		want(t, node, big, Events, 6)
	})
}
