package postgres_test

import (
	"context"
	"log/slog"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/persisttest"
)

func newJobStore(t *testing.T) (store jobStore, url string) {
	t.Helper()
	url = pgtest.Database(t)
	pgtest.Exec(t, url, jobTables)
	pool, err := pgxpool.New(t.Context(), url)
	readertest.Must(t, err)
	t.Cleanup(pool.Close)
	return jobStore{pool}, url
}

func TestTheExampleAppenderPassesItsSuite(t *testing.T) {
	t.Parallel()
	store, url := newJobStore(t)
	persisttest.RunAppender(t, func(t *testing.T) persisttest.AppenderOpener {
		t.Helper()
		pgtest.Exec(t, url, "TRUNCATE jobs, refused")
		return func(context.Context) (persist.Appender, error) { return store, nil }
	})
}

func TestOneBadEventDoesNotStopTheExampleAppender(t *testing.T) {
	store, url := newJobStore(t)
	events := storebench.Events(0, 5)
	events[2].Data = []byte(`"\u0000"`)
	ctx, cancel := context.WithTimeout(t.Context(), readertest.Patience)
	defer cancel()
	writer := persist.NewWriter(store, persist.WriterOptions{Logger: slog.New(slog.DiscardHandler)})
	readertest.Must(t, writer.Write(ctx, persist.Change{Events: events}))
	readertest.Must(t, writer.Close(ctx))
	got := pgtest.Value[string](t, url, `SELECT (SELECT count(*) FROM jobs) || ' ' || (SELECT count(*) FROM refused)`)
	if got != "4 1" {
		t.Errorf("the numbers of jobs and dead letters are %s, want 4 1", got)
	}
}
