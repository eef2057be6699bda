package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/persisttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func open(tb testing.TB, url string, options Options) *Store {
	tb.Helper()
	store, err := Open(tb.Context(), url, options)
	must(tb, err)
	tb.Cleanup(func() { must(tb, store.Close()) })
	return store
}

func connect(tb testing.TB, url string) *pgx.Conn {
	tb.Helper()
	conn, err := pgx.Connect(tb.Context(), url)
	must(tb, err)
	tb.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

func execute(tb testing.TB, conn *pgx.Conn, statement string) {
	tb.Helper()
	_, err := conn.Exec(tb.Context(), statement)
	must(tb, err)
}

func batchOf(first, count int) persist.Batch {
	return persist.Batch{Events: storebench.Events(first, count)}
}

func expectEvents(t *testing.T, store *Store, after persist.Cursor, want int) []persist.Event {
	t.Helper()
	events, err := store.Events(t.Context(), persist.Query{After: after})
	if err != nil || len(events) != want {
		t.Fatalf("read %d events after cursor %d (%v), want %d", len(events), after, err, want)
	}
	return events
}

// awaitSession waits until a session of conn's database meets a condition on pg_stat_activity.
func awaitSession(t *testing.T, conn *pgx.Conn, condition string) {
	t.Helper()
	readertest.Eventually(t, func() error {
		return conn.QueryRow(t.Context(), `SELECT pid FROM pg_stat_activity
			WHERE datname = current_database() AND `+condition).Scan(new(int))
	})
}

func TestConformance(t *testing.T) {
	t.Parallel()
	persisttest.Run(t, func(t *testing.T) persisttest.Opener {
		t.Helper()
		url := pgtest.Database(t)
		return func(ctx context.Context) (persist.Store, error) { return Open(ctx, url, Options{}) }
	})
}

func TestRealConformanceBehindPgBouncer(t *testing.T) {
	t.Parallel()
	testserver.RequireReal(t)
	persisttest.Run(t, func(t *testing.T) persisttest.Opener {
		t.Helper()
		url := pgtest.Pool(t, pgtest.Database(t)).URL
		return func(ctx context.Context) (persist.Store, error) { return Open(ctx, url, Options{}) }
	})
}

// setDefault changes a setting for the database's later sessions.
func setDefault(t *testing.T, conn *pgx.Conn, setting string) {
	t.Helper()
	execute(t, conn, "ALTER DATABASE "+conn.Config().Database+" SET "+setting)
}

func TestNodesStartTogether(t *testing.T) {
	url := pgtest.Database(t)
	setDefault(t, connect(t, url), "default_transaction_isolation = serializable")
	var nodes errgroup.Group
	for n := range 6 {
		nodes.Go(func() error {
			store, err := Open(t.Context(), url, Options{})
			if err != nil {
				return err
			}
			return errors.Join(store.Append(t.Context(), batchOf(n*50, 100)), store.Close())
		})
	}
	must(t, nodes.Wait())
	expectEvents(t, open(t, url, Options{}), 0, 350)
}

func TestWritesAreSynchronousWhateverTheDefault(t *testing.T) {
	for setting, want := range map[string]string{"off": "on", "remote_apply": "remote_apply"} {
		url := pgtest.Database(t)
		conn := connect(t, url)
		setDefault(t, conn, "synchronous_commit = "+setting)
		store := open(t, url, Options{})
		for _, table := range []string{"events", "readers", "checkpoints"} {
			execute(t, conn, "ALTER TABLE triggerd_"+table+
				" ADD CHECK (current_setting('synchronous_commit') = '"+want+"') NOT VALID")
		}
		must(t, store.Append(t.Context(), batchOf(0, 1)))
		must(t, store.SaveCursor(t.Context(), "reader", 1))
		must(t, store.SaveCheckpoint(t.Context(), "file", []byte("1")))
	}
}

func TestServerRefusalCostsOnlyItsRow(t *testing.T) {
	url := pgtest.Database(t)
	store := open(t, url, Options{})
	execute(t, connect(t, url), `ALTER TABLE triggerd_events ADD CONSTRAINT not_t3 CHECK (trigger_name <> 't3')`)
	writer := persist.NewWriter(store, persist.WriterOptions{Logger: quiet})
	must(t, writer.Write(t.Context(), persist.Change{Events: storebench.Events(0, 10)}))
	must(t, writer.Close(t.Context()))

	expectEvents(t, store, 0, 9)
	letters, err := store.DeadLetters(t.Context(), persist.Query{})
	if err != nil || len(letters) != 1 || letters[0].Trigger != "t3" || !strings.Contains(letters[0].Reason, "not_t3") {
		t.Fatalf("got %+v, %v; want one dead letter that names the constraint", letters, err)
	}
}

func TestNameThatIsTooLongForAnIndexCostsOnlyItsRow(t *testing.T) {
	store := open(t, pgtest.Database(t), Options{})
	var name strings.Builder
	for range 200 { // random, so that it does not compress
		name.WriteString(rand.Text())
	}
	writer := persist.NewWriter(store, persist.WriterOptions{Logger: quiet})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	err := writer.Write(ctx, persist.Change{
		Events: storebench.Events(0, 2), Parked: []persist.Parked{{Stream: "s", Trigger: name.String()}},
	})
	must(t, errors.Join(err, writer.Close(ctx)))
	expectEvents(t, store, 0, 2)
	if count, err := store.CountDeadLetters(ctx); err != nil || count != 1 {
		t.Errorf("there are %d dead letters (%v), want 1", count, err)
	}
}

func TestWorksWithoutPreparedStatements(t *testing.T) {
	address, err := url.Parse(pgtest.Database(t))
	must(t, err)
	query := address.Query()
	query.Set("default_query_exec_mode", "exec")
	address.RawQuery = query.Encode()
	store := open(t, address.String(), Options{})
	must(t, store.Append(t.Context(), batchOf(0, 2)))
	must(t, store.Append(t.Context(), batchOf(1, 2)))
	expectEvents(t, store, 0, 3)
}

func TestReadOnly(t *testing.T) {
	url := pgtest.Database(t)
	for range 2 { // the first attempt must not have created it
		if _, err := Open(t.Context(), url, Options{ReadOnly: true}); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("an empty database gave %v, want fs.ErrNotExist", err)
		}
	}
	must(t, open(t, url, Options{}).Append(t.Context(), batchOf(0, 2)))
	reader := open(t, url, Options{ReadOnly: true})
	_, pruneErr := reader.Prune(t.Context(), time.Now(), 10)
	appendErr := reader.Append(t.Context(), batchOf(2, 1))
	for _, err := range []error{appendErr, reader.SaveCursor(t.Context(), "r", 1), pruneErr} {
		if !errors.Is(err, sqlstore.ErrReadOnly) {
			t.Errorf("a write gave %v, want ErrReadOnly", err)
		}
	}
	expectEvents(t, reader, 0, 2)
}

func TestUnusableDatabases(t *testing.T) {
	for cause, statement := range map[string]string{
		"a newer release":         `CREATE TABLE triggerd_migrations AS SELECT 9999 AS version`,
		"another program's table": `CREATE TABLE triggerd_events (title text)`,
	} {
		url := pgtest.Database(t)
		execute(t, connect(t, url), statement)
		_, err := Open(t.Context(), url, Options{})
		if !errors.Is(err, persist.ErrIncompatible) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want ErrIncompatible with %q", err, cause)
		}
	}
}

func TestMalformedURLsShowNoPassword(t *testing.T) {
	for url, cause := range map[string]string{
		"postgres://u:se@cret@127.0.0.1/db":              "percent-encoded",
		"postgres://u:se/cret@127.0.0.1/db":              "percent-encoded",
		"postgres://u:12/cret@127.0.0.1/db":              "percent-encoded",
		"postgres://u:cret%zz@127.0.0.1/db":              "percent-encoded",
		"postgres://127.0.0.1?password=cret@x":           "percent-encoded",
		"postgres://127.0.0.1/db?password=se&cret":       "percent-encoded",
		"postgres://u:cret@127.0.0.1:port/db":            "invalid port",
		"postgres://u:cret@127.0.0.1/db?sslmode=perhaps": "sslmode",
		"mysql://u:cret@127.0.0.1/db":                    "want postgres://",
		"host=127.0.0.1 password='se cret":               "want postgres://",
	} {
		_, err := pgurl.Parse(url)
		if err == nil || strings.Contains(err.Error(), "cret") || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gave %v, want %q and no password", url, err, cause)
		}
	}
	for _, url := range []string{
		"postgresql://u:a%40b?#@127.0.0.1:1/db", "postgres://127.0.0.1/db?user=a@b", "postgres:///db?host=/run",
		"postgres://u@127.0.0.1:1,[::1]:2/db", "host=127.0.0.1 password=a@b",
	} {
		if _, err := pgurl.Parse(url); err != nil {
			t.Errorf("%s gave %v", url, err)
		}
	}
	if _, err := Open(t.Context(), "postgres://u:cret%zz@127.0.0.1", Options{}); !errors.Is(err, persist.ErrIncompatible) {
		t.Errorf("got %v, want ErrIncompatible", err)
	}
}

func BenchmarkStore(b *testing.B) {
	storebench.Run(b, func(tb testing.TB) persist.Store {
		tb.Helper()
		return open(tb, pgtest.Database(tb), Options{})
	})
}

// BenchmarkBareInsert is the baseline for BenchmarkStore/append/5000.
func BenchmarkBareInsert(b *testing.B) {
	conn := connect(b, pgtest.Database(b))
	execute(b, conn, `CREATE TABLE bare (n bigserial PRIMARY KEY, id bytea UNIQUE, name text, data bytea)`)
	storebench.Measure(b, 5000, nil, func(events []persist.Event) error {
		ids, names, data := make([][]byte, len(events)), make([]string, len(events)), make([][]byte, len(events))
		for i := range events {
			ids[i], names[i], data[i] = events[i].ID[:], events[i].Trigger, events[i].Data
		}
		_, err := conn.Exec(b.Context(), `INSERT INTO bare (id, name, data)
			SELECT * FROM unnest($1::bytea[], $2::text[], $3::bytea[]) ON CONFLICT DO NOTHING`, ids, names, data)
		return err
	})
}
