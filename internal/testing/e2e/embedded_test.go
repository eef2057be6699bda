//go:build unix

package e2e

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/producer/file"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/handler"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
)

func TestEmbeddedRunnerAndDispatcherGoOnFromWhatAFailoverKept(t *testing.T) {
	t.Parallel()
	url, mark, goBack := waysBack["failover"](t)
	pgtest.Exec(t, url, "CREATE TABLE jobs (n int)")
	store, err := postgres.Open(t.Context(), url, postgres.Options{})
	must(t, err)
	defer func() { must(t, store.Close()) }()

	lines, err := os.Create(filepath.Join(t.TempDir(), "in.jsonl"))
	must(t, err)
	defer func() { must(t, lines.Close()) }()
	write := func(from, to int) {
		_, err := lines.WriteString(numberLines(from, to))
		must(t, err)
	}
	await := func(query string, want int) {
		t.Helper()
		readertest.Eventually(t, func() error {
			if got := pgtest.Value[int](t, url, query); got != want {
				return fmt.Errorf("%s gives %d, want %d", query, got, want)
			}
			return nil
		})
	}

	logger := slog.New(slog.NewTextHandler(t.Output(), nil))
	once, err := burst.NewCooldown(burst.CooldownConfig{Messages: burst.Messages{Key: "body"}, For: time.Hour})
	must(t, err)
	runner, err := triggers.NewRunner(triggers.Config{Store: store, Logger: logger, Streams: map[string]triggers.Stream{
		"lines": {
			Open:     file.Opener(file.Config{Path: lines.Name(), Checkpoints: store, Logger: logger}),
			Triggers: map[string]triggers.Trigger{"once": once},
		},
	}})
	must(t, err)
	jobs := handler.ExactlyOnce(store, func(ctx context.Context, tx persist.Tx, event persist.Event) error {
		_, err := tx.ExecContext(ctx, "INSERT INTO jobs VALUES (CAST(CAST($1 AS text) AS int))", string(event.Data))
		return err
	})
	dispatcher, err := sink.NewDispatcher(t.Context(), sink.Config{
		Store: store, Logger: logger, Targets: map[string]sink.Target{"jobs": {Sink: jobs, Triggers: []string{"once"}}},
	})
	must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { _ = runner.Run(ctx) }) // the jobs show how it went

	// The replica gets ten events, but none of their jobs.
	write(0, 10)
	await("SELECT count(*) FROM triggerd_events", 10)
	mark()
	running.Go(func() { _ = dispatcher.Run(ctx) })
	write(10, 60)
	await("SELECT count(*) FROM jobs", 60)
	must(t, errors.Join(runner.Pause(ctx, "once"), dispatcher.Pause(ctx, "jobs")))

	url = goBack()
	write(60, 140)
	await("SELECT count(DISTINCT n) FROM jobs", 140)
	await("SELECT count(*) FROM jobs", 140)
	await("SELECT count(*) FROM triggerd_events", 140)
}
