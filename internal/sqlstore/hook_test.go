package sqlstore_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/silence"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

// A hookTx is either database's transaction.
type hookTx struct {
	exec             func(statement string, args ...any) error
	commit, rollback func() error
}

type hookFunc func(context.Context, hookTx, []persist.Event) error

// A host is a scheduler with a table of jobs in the store's database.
type host struct {
	*testing.T
	store persist.Store
	db    *sql.DB
	hook  atomic.Pointer[hookFunc]
	log   logBuffer
}

type logBuffer struct {
	sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.text.Write(p)
}

func (h *host) logger() *slog.Logger { return slog.New(slog.NewTextHandler(&h.log, nil)) }

func (h *host) wantLogged(phrases ...string) {
	h.Helper()
	h.log.Lock()
	defer h.log.Unlock()
	readertest.WantError(h, errors.New(h.log.text.String()), phrases...)
}

func (h *host) must(err error) { h.Helper(); readertest.Must(h, err) }

func (h *host) setHook(hook hookFunc) { h.hook.Store(&hook) }

func (h *host) openPostgres(timeout time.Duration) {
	// With one connection, a store that kept any, or lost one to a hook, would stop.
	config, err := pgxpool.ParseConfig(pgtest.Database(h))
	h.must(err)
	config.MaxConns = 1
	pool, err := pgxpool.NewWithConfig(h.Context(), config)
	h.must(err)
	h.Cleanup(pool.Close)
	h.db = stdlib.OpenDB(*config.ConnConfig)
	h.store, err = postgres.OpenPool(h.Context(), pool, postgres.PoolOptions{
		OnAppendTimeout: timeout,
		OnAppend: func(ctx context.Context, tx pgx.Tx, events []persist.Event) error {
			return (*h.hook.Load())(ctx, hookTx{
				exec:   func(s string, args ...any) error { _, err := tx.Exec(context.Background(), s, args...); return err },
				commit: func() error { return tx.Commit(ctx) }, rollback: func() error { return tx.Rollback(ctx) },
			}, events)
		},
	})
	h.must(err)
	_, err = h.db.ExecContext(h.Context(), `CREATE TABLE jobs (
		id text, data text CHECK (CAST(data AS jsonb) <> '"forbidden"'), UNIQUE (data) DEFERRABLE INITIALLY DEFERRED)`)
	h.must(err)
}

func (h *host) openSQLite(timeout time.Duration) {
	path := filepath.Join(h.TempDir(), "store.db")
	var err error
	h.store, err = sqlite.Open(h.Context(), path, sqlite.Options{
		OnAppendTimeout: timeout,
		OnAppend: func(ctx context.Context, tx *sql.Tx, events []persist.Event) error {
			return (*h.hook.Load())(ctx, hookTx{
				exec: func(s string, args ...any) error {
					_, err := tx.ExecContext(context.Background(), s, args...)
					return err
				},
				commit: tx.Commit, rollback: tx.Rollback,
			}, events)
		},
	})
	h.must(err)
	h.db, err = sql.Open("sqlite", path+"?_txlock=immediate&_pragma=busy_timeout(10000)")
	h.must(err)
	_, err = h.db.ExecContext(h.Context(), `CREATE TABLE jobs (
		id text, data text UNIQUE CHECK (data NOT IN ('"forbidden"', '"\u0000"')))`)
	h.must(err)
}

func onBothStores(t *testing.T, timeout time.Duration, test func(*host)) {
	t.Helper()
	t.Parallel()
	for name, open := range map[string]func(*host, time.Duration){
		"postgres": (*host).openPostgres, "sqlite": (*host).openSQLite,
	} {
		t.Run(name, func(t *testing.T) {
			h := &host{T: t}
			h.setHook(insertJobs)
			open(h, timeout)
			defer func() { h.must(errors.Join(h.db.Close(), h.store.Close())) }()
			test(h)
		})
	}
}

// insertJobs makes one statement for all the events, so its error does not say which is at fault.
func insertJobs(_ context.Context, tx hookTx, events []persist.Event) error {
	var rows []string
	var args []any
	for _, e := range events {
		args = append(args, e.ID.String(), string(e.Data))
		rows = append(rows, fmt.Sprintf("($%d, $%d)", len(args)-1, len(args)))
	}
	return tx.exec("INSERT INTO jobs VALUES "+strings.Join(rows, ","), args...)
}

func eventsWith(first int, data ...string) (events []persist.Event) {
	for i, d := range data {
		id := strconv.Itoa(first + i)
		events = append(events, persist.Event{
			ID: persist.EventID("s", id, "t", 0), Stream: "s", Trigger: "t", MessageID: id, Key: []byte("k"),
			Time: time.Unix(1e9, 0).UTC(), Data: []byte(d),
		})
	}
	return events
}

// wantJobs checks that the stored events have this data, and that each has one job, which knows its ID.
func (h *host) wantJobs(want ...string) {
	h.Helper()
	scan := func(rows *sql.Rows, line *string) error { return rows.Scan(line) }
	jobs, err := sqlstore.Collect(h.Context(), h.db, scan, `SELECT id || ' ' || data FROM jobs`)
	h.must(err)
	events, err := h.store.Events(h.Context(), persist.Query{Limit: 10_000})
	h.must(err)
	var data, wantJobs []string
	for _, e := range events {
		data, wantJobs = append(data, string(e.Data)), append(wantJobs, fmt.Sprintf("%s %s", e.ID, e.Data))
	}
	slices.Sort(jobs)
	slices.Sort(wantJobs)
	if diff := cmp.Diff(want, data) + cmp.Diff(wantJobs, jobs); diff != "" {
		h.Fatalf("events, and then jobs (-want +got):\n%s", diff)
	}
}

func (h *host) letters() []persist.DeadLetter {
	letters, err := h.store.DeadLetters(h.Context(), persist.Query{Limit: 10_000})
	h.must(err)
	return letters
}

func (h *host) write(change persist.Change) error {
	ctx, cancel := context.WithTimeout(h.Context(), readertest.Patience)
	defer cancel()
	writer := persist.NewWriter(h.store, persist.WriterOptions{Logger: h.logger()})
	return errors.Join(writer.Write(ctx, change), writer.Close(ctx))
}

func TestHookGetsOnlyNewEvents(t *testing.T) {
	onBothStores(t, time.Minute, func(h *host) {
		var sizes []int
		h.setHook(func(ctx context.Context, tx hookTx, events []persist.Event) error {
			sizes = append(sizes, len(events))
			return insertJobs(ctx, tx, events)
		})
		var data []string
		for n := range 1003 {
			data = append(data, strconv.Itoa(n))
		}
		h.must(h.store.Append(h.Context(), persist.Batch{Events: eventsWith(0, "0", "1")}))
		h.must(h.store.Append(h.Context(), persist.Batch{Events: eventsWith(0, "0", "1")}))
		h.must(h.store.Append(h.Context(), persist.Batch{Events: append(eventsWith(0, data...), eventsWith(2, "2")...)}))
		h.wantJobs(data...)
		if want := []int{2, 1000, 1}; !slices.Equal(sizes, want) {
			h.Errorf("the hook got %v events, want %v", sizes, want)
		}
	})
}

func TestRefusedEventsCostOnlyThemselves(t *testing.T) {
	onBothStores(t, time.Minute, func(h *host) {
		h.setHook(func(ctx context.Context, tx hookTx, events []persist.Event) error {
			err := insertJobs(ctx, tx, events) // This must be undone.
			for _, e := range events {
				switch string(e.Data) {
				case `"panic"`:
					panic("no good")
				case `"blamed"`:
					return fmt.Errorf("%w: no such queue", persist.ErrRefused)
				}
			}
			return err
		})
		events := eventsWith(0, "1", `"\u0000"`, "2", `"forbidden"`, `"panic"`, "3", `"blamed"`, "1", "4", "5")
		events[9].To = "\x00" // The store itself refuses this one, before the hook sees any.
		state := []persist.StateSegment{{Trigger: "t", Number: 1, Data: []byte("x")}}

		// Without its state, none of the change may be stored.
		conflicting := persist.Change{Events: events, States: []persist.StateSegment{{Trigger: "t", Number: 2}}}
		if err := h.write(conflicting); !errors.Is(err, persist.ErrStateConflict) || len(h.letters()) > 0 {
			h.Fatalf("a conflict gave %v and %d dead letters", err, len(h.letters()))
		}
		h.wantJobs()

		h.must(h.write(persist.Change{Events: events, States: state}))
		h.wantJobs("1", "2", "3", "4")
		if stored, err := h.store.LoadState(h.Context(), "t", 0); err != nil || len(stored) != 1 {
			h.Errorf("the state is %v, with error %v", stored, err)
		}
		var refused []persist.Event
		for _, letter := range h.letters() {
			if event, ok := letter.RefusedEvent(); ok {
				refused = append(refused, event)
			}
		}
		if diff := cmp.Diff([]persist.Event{events[1], events[3], events[4], events[6], events[7]}, refused); diff != "" {
			h.Errorf("the events that can be retried (-want +got):\n%s", diff)
		}
		h.wantLogged("panic: no good", "hook_test.go", "no such queue", "constraint")
	})
}

func TestHookThatRefusesEverythingTakesFewTransactions(t *testing.T) {
	onBothStores(t, time.Minute, func(h *host) {
		const count = 200
		var calls int
		release := make(chan struct{})
		h.setHook(func(context.Context, hookTx, []persist.Event) error {
			<-release
			calls++
			return persist.ErrRefused
		})
		writer := persist.NewWriter(h.store, persist.WriterOptions{Logger: h.logger()})
		for n := range count {
			h.must(writer.Submit(h.Context(), persist.Change{Events: eventsWith(n, "1")}))
		}
		close(release)
		h.must(writer.Close(h.Context()))
		if len(h.letters()) != count || calls > 3*count {
			h.Errorf("%d events made %d dead letters in %d calls", count, len(h.letters()), calls)
		}
	})
}

func TestHookThatFailsStoresNothingAndBlamesNoEvent(t *testing.T) {
	onBothStores(t, time.Minute, func(h *host) {
		const ended = "must not commit or roll back"
		andGoOn := func(end func(hookTx) error) func(hookTx) error {
			return func(tx hookTx) error {
				_ = end(tx)
				_ = tx.exec(`INSERT INTO jobs VALUES (0, '"late"')`)
				return nil
			}
		}
		for name, c := range map[string]struct {
			fail func(hookTx) error
			want string
		}{
			"an error":        {func(hookTx) error { return errors.New("the queue is away") }, "the queue is away"},
			"a missing table": {func(tx hookTx) error { return tx.exec(`INSERT INTO absent VALUES (1)`) }, "absent"},
			"Goexit":          {func(hookTx) error { runtime.Goexit(); return nil }, "ended its goroutine"},
			"Commit":          {func(tx hookTx) error { return tx.commit() }, ended},
			"Rollback":        {func(tx hookTx) error { return tx.rollback() }, ended},
			"COMMIT":          {andGoOn(func(tx hookTx) error { return tx.exec("COMMIT") }), ended},
			"ROLLBACK":        {andGoOn(func(tx hookTx) error { return tx.exec("ROLLBACK") }), ended},
		} {
			h.setHook(func(ctx context.Context, tx hookTx, events []persist.Event) error {
				return errors.Join(insertJobs(ctx, tx, events), c.fail(tx))
			})
			err := h.store.Append(h.Context(), persist.Batch{Events: eventsWith(0, "1", "2")})
			if err == nil || errors.Is(err, persist.ErrRefused) || !strings.Contains(err.Error(), c.want) {
				h.Errorf("%s gave %v, want an outage with %q", name, err, c.want)
			}
			h.wantJobs()
		}

		var kept hookTx
		h.setHook(func(ctx context.Context, tx hookTx, events []persist.Event) error {
			kept = tx
			return insertJobs(ctx, tx, events)
		})
		h.must(h.store.Append(h.Context(), persist.Batch{Events: eventsWith(0, "1", "2")}))
		if kept.exec(`INSERT INTO jobs VALUES (0, '"late"')`) == nil {
			h.Error("the transaction could be used after the append")
		}
		h.wantJobs("1", "2")
	})
}

func TestLateHookIsReportedAndHoldsNoLock(t *testing.T) {
	onBothStores(t, time.Second, func(h *host) {
		release, lateResult := make(chan struct{}), make(chan error, 1)
		h.setHook(func(ctx context.Context, tx hookTx, events []persist.Event) error {
			h.setHook(func(ctx context.Context, _ hookTx, _ []persist.Event) error { return chans.Receive(ctx, nil) })
			_ = insertJobs(ctx, tx, events)
			<-release
			lateResult <- tx.exec(`INSERT INTO jobs VALUES (0, '"late"')`)
			return tx.commit()
		})
		writer := persist.NewWriter(h.store, persist.WriterOptions{Logger: h.logger()})
		h.must(writer.Submit(h.Context(), persist.Change{Events: eventsWith(0, "1")}))
		readertest.Eventually(h, func() error {
			if err := writer.Err(); !strings.HasSuffix(fmt.Sprint(err), "OnAppend hook failed: it did not finish within 1s") {
				return fmt.Errorf("the writer's error is %w", err)
			}
			return nil
		})
		h.setHook(insertJobs)
		h.must(writer.Close(h.Context()))
		h.wantLogged("ignores its context", "working again")

		close(release)
		if <-lateResult == nil {
			h.Error("the hook could still write after its deadline")
		}
		h.wantJobs("1")
		if len(h.letters()) > 0 {
			h.Error("a timeout made a dead letter")
		}
	})
}

// A silence has no message that could be retried, and its trigger's state says that it has fired.
func TestRunnerReportsAnOutageAndRetriesARefusedSilence(t *testing.T) {
	onBothStores(t, time.Minute, func(h *host) {
		fail := func(err error) { h.setHook(func(context.Context, hookTx, []persist.Event) error { return err }) }
		await := func(what string, done func() bool) {
			readertest.Eventually(h, func() error { return map[bool]error{false: errors.New(what)}[done()] })
		}
		quiet, err := silence.New(silence.Config{After: 50 * time.Millisecond})
		h.must(err)
		queue := memory.NewQueue(memory.Options{})
		runner, err := triggers.NewRunner(triggers.Config{
			Store: h.store, Logger: h.logger(),
			Streams: map[string]triggers.Stream{"s": {Open: queue.Open, Triggers: map[string]triggers.Trigger{"t": quiet}}},
		})
		h.must(err)
		ctx, stop := context.WithCancel(h.Context())
		done := make(chan error)
		go func() { done <- runner.Run(ctx) }()
		defer func() { stop(); h.must(<-done) }()

		fail(errors.New("the queue is away"))
		h.must(queue.Publish(ctx, &producer.Message{Key: []byte("k"), Body: []byte("{}")}))
		await("no outage is reported", func() bool { return strings.Contains(fmt.Sprint(runner.Status().Err()), "is away") })
		fail(persist.ErrRefused)
		await("there is no dead letter", func() bool { return len(h.letters()) == 1 })

		first := h.letters()[0]
		retry := func() {
			_, err := h.store.RequestRetry(ctx, []persist.ID{first.ID})
			h.must(err)
		}
		retry()
		await("the letter is not replaced", func() bool {
			again := h.letters()
			return len(again) == 1 && again[0].Cursor > first.Cursor && !again[0].Retry
		})
		h.setHook(insertJobs)
		retry()
		await("the letter is not deleted", func() bool { return len(h.letters()) == 0 })
		h.wantJobs(string(first.Body))
	})
}
