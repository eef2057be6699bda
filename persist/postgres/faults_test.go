package postgres

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist"
)

var quiet = slog.New(slog.DiscardHandler)

// holdAppend stores one event as a node of an earlier release does, and stops short of the commit.
func holdAppend(t *testing.T, store *Store, url string, batch persist.Batch) *pgx.Conn {
	t.Helper()
	conn := connect(t, url)
	must(t, store.begin(t.Context(), conn, false))
	execute(t, conn, `UPDATE triggerd_counters SET last_event = last_event + 1`)
	_, err := conn.Exec(t.Context(), `INSERT INTO triggerd_events (cursor, fired_at, id, stream, trigger_name, recipient,
		message_id) SELECT last_event, now(), $1, '', '', '', '' FROM triggerd_counters`, batch.Events[0].ID[:])
	must(t, err)
	return conn
}

func TestCursorDoesNotSkipALateCommit(t *testing.T) {
	url := pgtest.Database(t)
	store := open(t, url, Options{stallLimit: time.Hour})
	late, prompt := batchOf(0, 1), batchOf(1, 1)
	held := holdAppend(t, store, url, late)

	done := make(chan error, 1)
	go func() { done <- store.Append(t.Context(), prompt) }()
	awaitSession(t, connect(t, url), "wait_event_type = 'Lock'")
	expectEvents(t, store, 0, 0)

	execute(t, held, "COMMIT")
	must(t, <-done)
	if events := expectEvents(t, store, 0, 2); events[0].ID != late.Events[0].ID {
		t.Fatal("the late commit is not first")
	}
}

func TestWaitForTheLockEndsWithItsContext(t *testing.T) {
	url := pgtest.Database(t)
	store := open(t, url, Options{stallLimit: time.Hour})
	held := holdAppend(t, store, url, batchOf(0, 1))
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := store.Append(ctx, batchOf(1, 1)); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v, want the deadline", err)
	}
	execute(t, held, "COMMIT")
	must(t, store.Append(t.Context(), batchOf(1, 1)))
	expectEvents(t, store, 0, 2)
}

func TestFrozenNodeOfAnEarlierReleaseLosesTheLock(t *testing.T) {
	t.Parallel()
	t.Run("between statements", func(t *testing.T) {
		url := pgtest.Database(t)
		store := open(t, url, Options{})
		hasty := open(t, url, Options{stallLimit: 200 * time.Millisecond})
		expectTakeover(t, store, holdAppend(t, hasty, url, batchOf(0, 1)))
	})
	t.Run("within COPY", func(t *testing.T) {
		url := pgtest.Database(t)
		frozen := holdAppend(t, open(t, url, Options{stallLimit: time.Hour}), url, batchOf(0, 1))
		frozen.PgConn().Frontend().SendQuery(&pgproto3.Query{String: "COPY triggerd_events FROM STDIN"})
		must(t, frozen.PgConn().Frontend().Flush())
		expectTakeover(t, open(t, url, Options{stallLimit: 2 * time.Second}), frozen)
	})
}

func expectTakeover(t *testing.T, store *Store, frozen *pgx.Conn) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must(t, store.Append(ctx, batchOf(1, 1)))
	if _, err := frozen.Exec(ctx, "COMMIT"); err == nil {
		t.Fatal("the frozen client committed after it thawed")
	}
	expectEvents(t, store, 0, 1)
}

func TestCursorsSurviveDumpAndRestore(t *testing.T) {
	t.Parallel()
	dumper := testserver.Require(t, pgtest.Program("pg_dump"), pgtest.InstallHint)
	restorer := testserver.Require(t, pgtest.Program("pg_restore"), pgtest.InstallHint)
	oldURL, newURL := pgtest.Database(t), pgtest.Private(t).URL()
	old := open(t, oldURL, Options{})
	for n := range 50 { // takes transaction IDs past those of a fresh cluster
		must(t, old.Append(t.Context(), batchOf(n, 1)))
	}
	must(t, old.SaveCursor(t.Context(), "sink", expectEvents(t, old, 0, 50)[47].Cursor))

	dump, err := exec.CommandContext(t.Context(), dumper, "--format=custom", oldURL).Output()
	must(t, err)
	restore := exec.CommandContext(t.Context(), restorer, "--no-owner", "--dbname="+newURL)
	restore.Stdin = bytes.NewReader(dump)
	if output, err := restore.CombinedOutput(); err != nil {
		t.Fatalf("pg_restore: %v\n%s", err, output)
	}

	restored := open(t, newURL, Options{})
	must(t, restored.Append(t.Context(), batchOf(45, 10))) // five are copies
	at, err := restored.LoadCursor(t.Context(), "sink")
	must(t, err)
	expectEvents(t, restored, at, 2+5)
}

func TestWriterRidesOutAServerCrash(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	store := open(t, server.URL(), Options{})
	writer := persist.NewWriter(store, persist.WriterOptions{Logger: quiet})
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	must(t, writer.Write(ctx, persist.Change{Events: storebench.Events(0, 10)}))

	_, wrongPassword := Open(ctx, strings.Replace(server.URL(), "@", "secret@", 1), Options{})
	must(t, server.Crash())
	_, away := Open(ctx, strings.Replace(server.URL(), "@", "secret@", 1), Options{})
	for _, err := range []error{wrongPassword, away, store.Ping(ctx)} {
		if err == nil || errors.Is(err, persist.ErrIncompatible) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want an error worth retrying, with no password", err)
		}
	}
	must(t, writer.Submit(ctx, persist.Change{Events: storebench.Events(10, 10)}))
	readertest.Eventually(t, func() error {
		if writer.Err() == nil {
			return errors.New("the writer reports no failure")
		}
		return nil
	})

	must(t, server.Restart())
	must(t, writer.Close(ctx))
	must(t, writer.Err())
	expectEvents(t, store, 0, 20)
}
