package lease_test

import (
	"context"
	"database/sql"
	"flag"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "8") // the checks mostly wait for leases; the command line still overrides this
	goleak.VerifyTestMain(m)
}

func TestTheExampleConforms(t *testing.T) {
	t.Parallel()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		path := filepath.Join(t.TempDir(), "jobs.db")
		db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(30000)&_pragma=journal_mode(wal)")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = db.Close() })
		exec := func(ctx context.Context, statement string, args ...any) error {
			_, err := db.ExecContext(ctx, statement, args...)
			return err
		}
		toggle := func(begin, end string) func(context.Context, bool) error {
			return func(ctx context.Context, on bool) error {
				return exec(ctx, map[bool]string{true: begin, false: end}[on])
			}
		}
		if err := exec(t.Context(), schema); err != nil {
			t.Fatal(err)
		}
		options := lease.Options{
			Lease: 3 * time.Second, Backoff: 50 * time.Millisecond, InspectPeriod: 100 * time.Millisecond,
			Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
		}
		return producertest.Broker{
			Open: openQueue(path, options), Lease: options.Lease, RedeliveryDelay: options.Backoff,
			NoKeys: true, NoHeaders: true,
			Recreate: func(ctx context.Context) error { return exec(ctx, "DROP TABLE jobs; "+schema) },
			Outage:   toggle("ALTER TABLE jobs RENAME TO gone", "ALTER TABLE gone RENAME TO jobs"),
			FailDeadLetters: toggle(
				"CREATE TRIGGER refuse BEFORE UPDATE OF rejected ON jobs BEGIN SELECT raise(FAIL, 'refused'); END",
				"DROP TRIGGER refuse"),
			Publish: func(ctx context.Context, messages []*producer.Message) error {
				for _, m := range messages {
					if err := exec(ctx, "INSERT INTO jobs (body) VALUES (?)", string(m.Body)); err != nil {
						return err
					}
				}
				return nil
			},
			DeadLetters: func(ctx context.Context) ([][]byte, error) { return rejectedJobs(ctx, db) },
		}
	})
}

func rejectedJobs(ctx context.Context, db *sql.DB) (bodies [][]byte, _ error) {
	rows, err := db.QueryContext(ctx, "SELECT body FROM jobs WHERE rejected IS NOT NULL")
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		var body []byte
		if err := rows.Scan(&body); err != nil {
			return nil, err
		}
		bodies = append(bodies, body)
	}
	return bodies, rows.Err()
}
