package postgres

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/persisttest"
)

// The tests here are about the settings that a server, a role or a URL may have.

func TestConformanceWhereSerializableIsTheDefault(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	setDefault(t, connect(t, url), "default_transaction_isolation = serializable")
	persisttest.Run(t, func(t *testing.T) persisttest.Opener {
		t.Helper()
		pgtest.Exec(t, url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
		return func(ctx context.Context) (persist.Store, error) { return Open(ctx, url, Options{}) }
	})

	var level string
	store := open(t, url, Options{})
	must(t, store.db.Reads.QueryRowContext(t.Context(), "SHOW transaction_isolation").Scan(&level))
	if level != "read committed" {
		t.Errorf("a lone statement is %s", level)
	}
}

func TestNothingIsStuckBehindAStatementTimeout(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	open(t, url, Options{})
	pgtest.Exec(t, url, `
		CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.01); RETURN NULL; END';
		CREATE TRIGGER slow AFTER INSERT OR DELETE ON triggerd_events FOR EACH ROW EXECUTE FUNCTION slow()`)
	var store *Store
	readertest.Eventually(t, func() (err error) { // on a busy machine, opening may itself run into the timeout
		store, err = Open(t.Context(), url+"&statement_timeout=200", Options{})
		return err
	})
	defer func() { must(t, store.Close()) }()
	ctx, cancel := context.WithTimeout(t.Context(), readertest.Patience)
	defer cancel()

	writer := persist.NewWriter(store, persist.WriterOptions{Logger: quiet})
	must(t, writer.Submit(ctx, persist.Change{Events: storebench.Events(0, 30)})) // which cannot be divided
	for n := 30; n < 90; n++ {
		must(t, writer.Submit(ctx, persist.Change{Events: storebench.Events(n, 1)}))
	}
	must(t, writer.Close(ctx))
	expectEvents(t, store, 0, 90)
	if deleted, err := store.Prune(ctx, time.Now().Add(time.Hour), 30); err != nil || deleted != 30 {
		t.Fatalf("pruned %d events: %v", deleted, err)
	}

	pgtest.Exec(t, url, `ALTER TABLE triggerd_events RENAME TO events;
		CREATE VIEW triggerd_events AS SELECT * FROM events WHERE (SELECT true FROM pg_sleep(0.3))`)
	expectEvents(t, store, 0, 60)
}

func TestSecondSchemaHasItsOwnStore(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	stagingURL := url + "&search_path=staging,public"
	pgtest.Exec(t, url, "CREATE SCHEMA staging")
	production := open(t, url, Options{})
	must(t, production.Append(t.Context(), batchOf(0, 2)))
	if _, err := Open(t.Context(), stagingURL, Options{ReadOnly: true}); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a reader found a store that is not its own: %v", err)
	}
	staging := open(t, stagingURL, Options{})
	must(t, staging.Append(t.Context(), batchOf(0, 1)))
	expectEvents(t, open(t, stagingURL, Options{ReadOnly: true}), 0, 1)

	pgtest.Exec(t, url, "DROP SCHEMA staging CASCADE")
	staging.db.History.FollowReplacement()
	if err := staging.Append(t.Context(), batchOf(5, 1)); !errors.Is(err, persist.ErrReplaced) {
		t.Errorf("with its schema gone, an append gave %v", err)
	}
	expectEvents(t, production, 0, 2)
}

func TestStoreInALaterSchemaIsKeptIfItMayHaveBeenUsedThatWay(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ firstPath, then string }{
		"by an earlier release":            {"public", "DELETE FROM triggerd_checkpoints"},
		"before the first schema was made": {"staging,public", "SELECT"},
	} {
		url := pgtest.Database(t)
		must(t, open(t, url+"&search_path="+c.firstPath, Options{}).Append(t.Context(), batchOf(0, 2)))
		pgtest.Exec(t, url, "CREATE SCHEMA staging; "+c.then)
		for range 2 {
			store := open(t, url+"&search_path=staging,public", Options{})
			expectEvents(t, store, 0, 2)
			if !strings.Contains(store.db.Warning, "search_path=staging") {
				t.Errorf("used %s: the warning is %q", name, store.db.Warning)
			}
		}
	}
}
