package service

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

func TestQuarantineIsNotStoredUnderALostLease(t *testing.T) {
	ctx := t.Context()
	store, err := postgres.Open(ctx, pgtest.Database(t), postgres.Options{})
	must(t, err)
	defer func() { must(t, store.Close()) }()
	member, err := cluster.Join(ctx, store, "node", time.Hour, cluster.NodeReport{})
	must(t, err)
	defer func() { must(t, member.Leave(ctx)) }()
	lease, err := member.Acquire(ctx, "stream/s")
	must(t, err)

	aborted := false
	own := &unitStore{storeReader: store, db: sqlstore.DatabaseOf(store), onLeaseLost: func(error) { aborted = true }}
	own.lease.Store(lease)
	board := holds.NewBoard(own, holds.Triggers)
	board.Quarantine("in time", "boom")
	must(t, board.Save(ctx))

	must(t, member.Release(ctx, "stream/s"))
	board.Quarantine("too late", "boom")
	if err := board.Save(ctx); !errors.Is(err, cluster.ErrFenced) || !aborted {
		t.Errorf("the late write gave %v, and aborted is %v", err, aborted)
	}
	stored, err := store.Settings(ctx, string(holds.Triggers), 0)
	must(t, err)
	if len(stored) != 1 {
		t.Errorf("%d quarantines are stored, want 1", len(stored))
	}
}

// writesOf calls each method of a store that a storeReader lacks, and returns their errors by name.
func writesOf(t *testing.T, store persist.Store) map[string]error {
	t.Helper()
	ctx := t.Context()
	errorOf := func(_ any, err error) error { return err }
	errs := map[string]error{
		"Append":          store.Append(ctx, persist.Batch{}),
		"SaveCursor":      store.SaveCursor(ctx, "out", 1),
		"DeleteCursor":    store.DeleteCursor(ctx, "out"),
		"SaveCheckpoint":  store.SaveCheckpoint(ctx, "position", []byte("1")),
		"PutSetting":      errorOf(store.PutSetting(ctx, "kind", "name", nil)),
		"RequestRetry":    errorOf(store.RequestRetry(ctx, nil)),
		"DropDeadLetters": errorOf(store.DropDeadLetters(ctx, nil)),
		"Prune":           errorOf(store.Prune(ctx, time.Now(), 1)),
		"Handle":          store.Handle(ctx, persist.Claim{}, func(persist.Tx, []bool) error { return nil }),
	}
	for method := range reflect.TypeFor[persist.Store]().Methods() {
		_, isRead := reflect.TypeFor[storeReader]().MethodByName(method.Name)
		if _, isWrite := errs[method.Name]; isRead == isWrite && method.Name != "Close" {
			t.Errorf("%s must be either a method of storeReader or one of the writes above", method.Name)
		}
	}
	return errs
}

func TestNoWriteOfAUnitSurvivesARollback(t *testing.T) {
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	must(t, err)
	defer func() { must(t, store.Close()) }()
	db, rolledBack := sqlstore.DatabaseOf(store), make(chan struct{})
	own := &unitStore{
		storeReader: store, db: db, merger: newTxMerger(fencedAppends{db}), rolledBack: rolledBack,
		recipients: new(recipientTable),
	}
	for name, err := range writesOf(t, own) {
		if err != nil {
			t.Errorf("before the rollback, %s gave %v", name, err)
		}
	}

	expired := persist.Event{ID: persist.EventID("s", "1", "t", 0)} // so that Prune has something to delete
	must(t, errors.Join(store.Append(t.Context(), persist.Batch{Events: []persist.Event{expired}}),
		store.DeleteCursor(t.Context(), "")))
	close(rolledBack)
	for name, err := range writesOf(t, own) {
		if !errors.Is(err, errRolledBack) {
			t.Errorf("after the rollback, %s gave %v", name, err)
		}
	}
}
