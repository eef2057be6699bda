package postgres

import (
	"context"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/persisttest"
)

// hostPool has one connection, so a store that keeps it, or needs two at once, hangs.
func hostPool(t *testing.T, url string, mode pgx.QueryExecMode) *pgxpool.Pool {
	t.Helper()
	config, err := pgxpool.ParseConfig(url)
	must(t, err)
	config.MaxConns, config.ConnConfig.DefaultQueryExecMode = 1, mode
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func openPool(t *testing.T, pool *pgxpool.Pool, hook func(context.Context, pgx.Tx, []persist.Event) error) *Store {
	t.Helper()
	store, err := OpenPool(t.Context(), pool, PoolOptions{OnAppend: hook})
	must(t, err)
	t.Cleanup(func() { must(t, store.Close()) })
	return store
}

func runSuitesOnPool(t *testing.T, database func(*testing.T) string, mode pgx.QueryExecMode) {
	t.Helper()
	persisttest.Run(t, func(t *testing.T) persisttest.Opener {
		t.Helper()
		pool := hostPool(t, database(t), mode)
		options := PoolOptions{OnAppend: func(context.Context, pgx.Tx, []persist.Event) error { return nil }}
		return func(ctx context.Context) (persist.Store, error) { return OpenPool(ctx, pool, options) }
	})
}

func TestConformanceOnAHostsPool(t *testing.T) {
	t.Parallel()
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeSimpleProtocol} {
		t.Run(mode.String(), func(t *testing.T) {
			t.Parallel()
			runSuitesOnPool(t, func(t *testing.T) string { t.Helper(); return pgtest.Database(t) }, mode)
		})
	}
}

func TestRealConformanceOnAHostsPoolBehindPgBouncer(t *testing.T) {
	t.Parallel()
	testserver.RequireReal(t)
	database := func(t *testing.T) string { t.Helper(); return pgtest.Pool(t, pgtest.Database(t)).URL }
	runSuitesOnPool(t, database, pgx.QueryExecModeCacheStatement)
}

func TestHostsPoolIsLeftAsItWas(t *testing.T) {
	url := pgtest.Database(t)
	conn := connect(t, url)
	execute(t, conn, "CREATE SCHEMA host")
	for _, setting := range []string{
		"search_path = host, public", "synchronous_commit = off", "default_transaction_isolation = serializable",
	} {
		setDefault(t, conn, setting)
	}
	pool := hostPool(t, url, pgx.QueryExecModeCacheStatement)
	describe := func() (session string) {
		must(t, pool.QueryRow(t.Context(), `SELECT concat_ws(' ', pg_backend_pid(),
			(SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_cursors WHERE name <> ''),
			(SELECT md5(string_agg(setting, ' ' ORDER BY name)) FROM pg_settings
				WHERE name NOT LIKE 'plpgsql.%'))`, // These are listed once the language is loaded.
			pgx.QueryExecModeExec).Scan(&session))
		return session
	}
	before := describe()

	var inHook string
	store := openPool(t, pool, func(ctx context.Context, tx pgx.Tx, _ []persist.Event) error {
		defer func() { _ = tx.Rollback(ctx) }() // This habit must do no harm.
		return pgx.BeginFunc(ctx, tx, func(nested pgx.Tx) error {
			return nested.QueryRow(ctx, `SELECT concat_ws(', ', current_setting('synchronous_commit'),
				current_setting('transaction_isolation'), (SELECT count(*) FROM host.triggerd_events))`,
				pgx.QueryExecModeExec).Scan(&inHook)
		})
	})
	must(t, store.Append(t.Context(), batchOf(0, 2)))
	batch := batchOf(1, 2)
	batch.States = []persist.StateSegment{{Trigger: "t", Number: 1, Data: []byte("x")}}
	must(t, store.Append(t.Context(), batch))
	must(t, store.SaveCursor(t.Context(), "reader", 1))
	expectEvents(t, store, 0, 3)
	if want := "on, read committed, 2"; inHook != want {
		t.Errorf("the hook saw %q, want %q", inHook, want)
	}

	must(t, store.Close())
	if store.Append(t.Context(), batchOf(3, 1)) == nil || store.Ping(t.Context()) == nil {
		t.Error("the store could be used after Close")
	}
	if after := describe(); after != before {
		t.Errorf("the host's session was %q, and is now %q", before, after)
	}
}

func TestHookFailuresThatOnlyPostgreSQLHas(t *testing.T) {
	url := pgtest.Database(t)
	for want, hook := range map[string]func(context.Context, pgx.Tx) error{
		"must not commit": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Conn().PgConn().Exec(ctx, "COMMIT").ReadAll()
			return err
		},
		"did not return that error": func(ctx context.Context, tx pgx.Tx) error {
			_, _ = tx.Exec(ctx, "SELECT 1/0")
			return nil
		},
		"terminating connection": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "SELECT pg_terminate_backend(pg_backend_pid())")
			return err
		},
		// The store would try its own statement again after this code, unseen.
		"55P03": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "DO $$ BEGIN RAISE lock_not_available; END $$")
			return err
		},
	} {
		store := openPool(t, hostPool(t, url, pgx.QueryExecModeCacheStatement),
			func(ctx context.Context, tx pgx.Tx, _ []persist.Event) error { return hook(ctx, tx) })
		err := store.Append(t.Context(), batchOf(0, 2))
		readertest.WantError(t, err, "OnAppend", want)
		if errors.Is(err, persist.ErrRefused) {
			t.Errorf("%v blames an event", err)
		}
		expectEvents(t, store, 0, 0)
	}
}

func TestHostsPoolLeavesAFencedPrimaryAndNoticesTheRollback(t *testing.T) {
	t.Parallel()
	primary := pgtest.Private(t)
	replica := pgtest.Replicate(t, primary)
	name := relay.Start(t, primary.Addr())
	store := openPool(t, hostPool(t, pgtest.At(t, primary.URL(), name.Addr), pgx.QueryExecModeCacheStatement), nil)
	replica.Lag()
	must(t, store.Append(t.Context(), batchOf(0, 5)))

	pgtest.Exec(t, primary.URL(), "ALTER SYSTEM SET default_transaction_read_only = on")
	pgtest.Exec(t, primary.URL(), "SELECT pg_reload_conf()")
	replica.Promote()
	name.Redirect(replica.Addr())
	readertest.Eventually(t, func() error {
		if err := store.Append(t.Context(), batchOf(5, 1)); err != nil || store.Rollbacks() == 0 {
			return fmt.Errorf("no rollback is noticed, with error %w", err)
		}
		return nil
	})
	expectEvents(t, store, 0, 1)
}

func TestUnusablePools(t *testing.T) {
	url := pgtest.Database(t)
	setDefault(t, connect(t, url), "client_encoding = LATIN1")
	for want, pool := range map[string]*pgxpool.Pool{"nil": nil, "LATIN1": hostPool(t, url, pgx.QueryExecModeExec)} {
		_, err := OpenPool(t.Context(), pool, PoolOptions{})
		readertest.WantError(t, err, persist.ErrIncompatible.Error(), want)
	}
}

func TestMarkRefused(t *testing.T) {
	conn := connect(t, pgtest.Database(t))
	execute(t, conn, "CREATE TABLE jobs (args jsonb NOT NULL)")
	for statement, want := range map[string]bool{
		`INSERT INTO jobs VALUES ('"\u0000"')`:                         true,
		`INSERT INTO jobs VALUES (NULL)`:                               true,
		`INSERT INTO jobs VALUES (CAST(repeat('[', 100000) AS jsonb))`: true,
		`DO $$ BEGIN RAISE 'no such queue'; END $$`:                    true,
		`INSERT INTO absent VALUES (1)`:                                false,
		`DO $$ BEGIN RAISE disk_full; END $$`:                          false,
		`DO $$ BEGIN RAISE deadlock_detected; END $$`:                  false,
		`DO $$ BEGIN RAISE query_canceled; END $$`:                     false,
	} {
		_, err := conn.Exec(t.Context(), statement)
		marked := MarkRefused(err)
		if err == nil || !errors.Is(marked, err) || errors.Is(marked, persist.ErrRefused) != want {
			t.Errorf("%s gave %v; a refusal is wanted: %t", statement, marked, want)
		}
	}
	if MarkRefused(nil) != nil || errors.Is(MarkRefused(io.EOF), persist.ErrRefused) {
		t.Error("an error that the server did not send was marked")
	}
}
