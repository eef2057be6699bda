package outbox_test

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/outbox"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "8"); err != nil { // the tests mostly wait, and have 100 connections to share
		panic(err)
	}
	goleak.VerifyTestMain(pgtest.Main(m))
}

const quiet = 300 * time.Millisecond

var (
	acked, failed               = readertest.Acked, readertest.Failed
	must, wantError, wantBodies = readertest.Must, readertest.WantError, readertest.WantBodies
)

// An app is a database with an outbox.
type app struct {
	t      *testing.T
	pool   *pgxpool.Pool
	config outbox.Config
}

func anyApp(t *testing.T) *app {
	t.Helper()
	t.Parallel()
	return newApp(t, pgtest.Database(t))
}

func newApp(t *testing.T, url string) *app {
	t.Helper()
	a := connect(t, url)
	a.exec(outbox.DefaultTable.Schema())
	return a
}

func connect(t *testing.T, url string) *app {
	t.Helper()
	pool, err := pgxpool.New(t.Context(), url)
	must(t, err)
	t.Cleanup(pool.Close)
	// Polling is all but off, so the tests show that every change wakes the reader.
	return &app{t: t, pool: pool, config: outbox.Config{
		URL: url, PollInterval: time.Hour, Lease: time.Hour, RedeliveryBackoff: 10 * time.Millisecond,
		Logger: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}}
}

func (a *app) open() *readertest.Reader {
	a.t.Helper()
	return readertest.Open(a.t, outbox.Opener(a.config))
}

// tryOpen returns the error of an opening that should fail.
func (a *app) tryOpen() error {
	source, err := outbox.Opener(a.config)(a.t.Context())
	if err == nil {
		must(a.t, source.Close(a.t.Context()))
	}
	return err
}

func (a *app) exec(statement string, args ...any) {
	a.t.Helper()
	_, err := a.pool.Exec(a.t.Context(), statement, args...)
	must(a.t, err)
}

func (a *app) number(query string) (n int) {
	a.t.Helper()
	must(a.t, a.pool.QueryRow(a.t.Context(), query).Scan(&n))
	return n
}

// begin inserts events, written as key:payload, in a transaction that it leaves open.
func (a *app) begin(events ...string) pgx.Tx {
	a.t.Helper()
	tx, err := a.pool.Begin(a.t.Context())
	must(a.t, err)
	a.t.Cleanup(func() { _ = tx.Rollback(context.Background()) }) // it has usually ended
	for _, event := range events {
		key, payload, _ := strings.Cut(event, ":")
		_, err := a.config.Table.Insert(a.t.Context(), tx, outbox.Event{Type: "T", Key: key, Payload: []byte(payload)})
		must(a.t, err)
	}
	return tx
}

func (a *app) add(events ...string) {
	a.t.Helper()
	must(a.t, a.begin(events...).Commit(a.t.Context()))
}

func TestConformance(t *testing.T) {
	t.Parallel()
	checkConformance(t, pgtest.Database(t), func(*outbox.Config) {})
}

func TestRealConformanceBehindPgBouncer(t *testing.T) {
	t.Parallel()
	database := pgtest.Database(t)
	pooler := pgtest.Pool(t, database)
	checkConformance(t, database, func(config *outbox.Config) {
		config.URL = pooler.URL
	})
}

func checkConformance(t *testing.T, database string, adjust func(*outbox.Config)) {
	t.Helper()
	tables := make(chan int, 1)
	tables <- 0
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		a, n := connect(t, database), <-tables
		defer func() { tables <- n + 1 }()
		a.config.Table, a.config.Lease = outbox.Table(fmt.Sprint("outbox", n)), time.Second
		adjust(&a.config)
		a.exec(a.config.Table.Schema())
		var outage func(context.Context, bool) error
		if os.Getenv("TRIGGERD_TEST_POSTGRES") == "" { // Faults are for our own server only.
			var network *relay.Relay
			network, a.config.URL = relay.Before(t, a.config.URL)
			outage = network.SetDown
		}
		return producertest.Broker{
			Open: outbox.Opener(a.config), Lease: a.config.Lease, TextBodies: true, TextHeaders: true,
			RedeliveryDelay: a.config.RedeliveryBackoff, Outage: outage,
			Recreate: func(ctx context.Context) error {
				n := <-tables // Two schemas at once would both replace the function that they share.
				defer func() { tables <- n }()
				_, err := a.pool.Exec(ctx, fmt.Sprintf("DROP TABLE %s; %s", a.config.Table, a.config.Table.Schema()))
				return err
			},
			Publish: func(ctx context.Context, messages []*producer.Message) error {
				return pgx.BeginFunc(ctx, a.pool, func(tx pgx.Tx) (err error) {
					for _, m := range messages {
						event := outbox.Event{Type: "T", Key: string(m.Key), Payload: m.Body, Metadata: map[string]string{}}
						for _, h := range m.Headers {
							event.Metadata[h.Name] = string(h.Value)
						}
						_, insertErr := a.config.Table.Insert(ctx, tx, event)
						err = errors.Join(err, insertErr)
					}
					return err
				})
			},
		}
	})
}

func TestDocumentedSQLIsTheSchemaAndWorks(t *testing.T) {
	a := anyApp(t)
	page, err := os.ReadFile("../../docs/reference/sources/outbox.md")
	must(t, err)
	blocks := regexp.MustCompile("(?s)```sql\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if diff := cmp.Diff(outbox.Table("").Schema(), blocks[0][1]); diff != "" {
		t.Errorf("(-code +page):\n%s", diff)
	}
	a.exec(blocks[0][1] + blocks[1][1])
	wantBodies(t, a.open().Take(1), `{"id": 7}`)
}

func TestMessageCarriesTheRow(t *testing.T) {
	a := anyApp(t)
	const id, metadata = "0b1e5c3a-7f00-4c6e-9a57-3d2f1e0c4b5a", `{"trace": "é", "v": 2, "event_type": "forged"}`
	a.exec(`INSERT INTO triggerd_outbox (event_uuid, event_type, event_key, payload, metadata, created_at) VALUES
		($1, 'UserCreated', 'k', '1', $2, '2026-01-02 04:04:05.678+01'), (DEFAULT, '', NULL, '2', '[]', 'infinity')`,
		id, metadata)
	m := wantBodies(t, a.open().Take(2), "1", "2")[0]
	got := map[string]string{"id": m.ID, "key": string(m.Key), "time": m.Time.UTC().Format(time.RFC3339Nano)}
	for _, h := range m.Headers {
		got[h.Name] = string(h.Value)
	}
	if diff := cmp.Diff(map[string]string{
		"id": id, "key": "k", "time": "2026-01-02T03:04:05.678Z", "event_uuid": id, "event_type": "UserCreated",
		"outbox_id": "1", "created_at": "2026-01-02T03:04:05.678Z", "metadata": metadata, "trace": "é", "v": "2",
	}, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestPayloadMayBeOfAnotherTypeAndPollingNeedsNoTrigger(t *testing.T) {
	a := anyApp(t)
	a.config.PollInterval = 20 * time.Millisecond
	a.exec(`DROP TRIGGER triggerd_notify ON triggerd_outbox`)
	for _, c := range [][3]string{{"jsonb", `{"a":1}`, `{"a": 1}`}, {"text", "é", "é"}, {"bytea", `\x00ff`, "\x00\xff"}} {
		a.exec(`ALTER TABLE triggerd_outbox ALTER payload TYPE ` + c[0] + ` USING NULL`)
		r := a.open()
		r.WantNothing(quiet)
		a.exec(`INSERT INTO triggerd_outbox (event_type, payload) VALUES ('T', '` + c[1] + `')`)
		r.Settle(acked, wantBodies(t, r.Take(1), c[2])...)
		must(t, r.Close())
	}
}

func TestHelpersJoinTheTransactionAndQuoteTheTable(t *testing.T) {
	a := anyApp(t)
	a.config.Table = `My App.out"box'; DROP TABLE triggerd_outbox; --$$`
	a.exec(`CREATE SCHEMA "My App"; ` + a.config.Table.Schema())
	r := a.open()
	must(t, a.begin(":0").Rollback(t.Context()))

	db, err := sql.Open("pgx", a.config.URL)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	tx, err := db.BeginTx(t.Context(), nil)
	must(t, err)
	one := []byte("1")
	for cause, bad := range map[string]outbox.Event{
		"no type": {Payload: one}, "not JSON": {Type: "T", Payload: []byte("{")},
		"NUL":      {Type: "T", Key: "\x00", Payload: one},
		"UUID":     {Type: "T", UUID: "7", Payload: one},
		"metadata": {Type: "T", Payload: one, Metadata: map[string]string{"a": "\xff"}},
	} {
		_, err := a.config.Table.InsertSQL(t.Context(), tx, bad)
		wantError(t, err, cause)
	}
	id, err := a.config.Table.InsertSQL(t.Context(), tx, outbox.Event{Type: "T", Payload: one})
	must(t, errors.Join(err, tx.Commit()))
	m := wantBodies(t, r.Take(1), "1")[0]
	r.Settle(acked, m)
	if m.ID != id || a.number(`SELECT count(*) FROM triggerd_outbox`) != 0 {
		t.Errorf("event %s came as %s", id, m.ID)
	}
	r.AwaitBacklog(0, true)
}

func TestRowThatCommitsLateIsNotSkipped(t *testing.T) {
	a := anyApp(t)
	late := a.begin(":1")
	a.add(":2")
	r := a.open()
	r.Settle(acked, wantBodies(t, r.Take(1), "2")...)
	r.AwaitBacklog(0, true)
	must(t, late.Commit(t.Context()))
	wantBodies(t, r.Take(1), "1")
}

func TestReadingResumesInAFreshClusterAfterDumpAndRestore(t *testing.T) {
	a := anyApp(t)
	a.add(":1", ":2")
	r := a.open()
	held := r.Take(2)
	r.Settle(acked, held[0])
	dump, err := exec.CommandContext(t.Context(), pgtest.Program("pg_dump"), "--no-owner", a.config.URL).Output()
	must(t, err)

	fresh := pgtest.Private(t)
	restore := exec.CommandContext(t.Context(), pgtest.Program("psql"), "-Xq", "-v", "ON_ERROR_STOP=1", fresh.URL())
	restore.Stdin = strings.NewReader(string(dump))
	must(t, restore.Run())
	b := connect(t, fresh.URL())
	r = b.open()
	if again := wantBodies(t, r.Take(1), "2"); again[0].ID != held[1].ID {
		t.Errorf("%s came again as %s", held[1].ID, again[0].ID)
	}
	b.add(":3")
	wantBodies(t, r.Take(1), "3")
}

func TestOldVerdictSparesANewRowWithTheSameID(t *testing.T) {
	a := anyApp(t)
	a.add(":1")
	r := a.open()
	old := r.Take(1)
	a.exec(`DROP TABLE triggerd_outbox`)
	r.AwaitUnhealthy("does not exist")
	a.exec(a.config.Table.Schema())
	a.add(":2")
	r.Settle(acked, old...)
	wantBodies(t, r.Take(1), "2")
}

func TestFailedRowHoldsBackItsKeyAndNoOther(t *testing.T) {
	a := anyApp(t)
	a.config.RedeliveryBackoff = time.Hour
	a.add("a:1", "a:2", ":3", "b:4", "a:5", ":6", "a:7")
	r := a.open()
	held := r.Take(7)
	r.Settle(acked, held[0])
	r.Settle(failed, held[1:3]...)
	r.Settle(acked, held[3:]...)
	a.add("a:8", "b:9", ":10")
	r.Settle(acked, wantBodies(t, r.Take(2), "9", "10")...)
	r.AwaitBacklog(5, false)
	must(t, r.Close())

	a.config.RedeliveryBackoff = 10 * time.Millisecond
	r = a.open()
	held = wantBodies(t, r.Take(5), "2", "3", "5", "7", "8")
	r.Settle(failed, held[0])
	again := wantBodies(t, r.Take(4), "2", "5", "7", "8")
	r.Settle(acked, held[1:]...)
	r.AwaitBacklog(4, false)
	r.Settle(acked, again...)
	r.AwaitBacklog(0, true)
}

func TestLongBacklogComesInOrderWithinTheWindow(t *testing.T) {
	a := anyApp(t)
	const rows, window = 12_000, 8192
	a.exec(`INSERT INTO triggerd_outbox (event_type, payload)
		SELECT 'T', to_json(n) FROM generate_series(1, $1::int) n`, rows)
	r := a.open()
	all := r.Take(window)
	r.WantNothing(quiet)
	r.AwaitBacklog(rows, false)
	r.Settle(acked, all...)
	for i, m := range append(all, r.Take(rows-window)...) {
		if string(m.Body) != strconv.Itoa(i+1) {
			t.Fatalf("row %s came at place %d", m.Body, i+1)
		}
	}
}

func TestReadersTakeTurns(t *testing.T) {
	a := anyApp(t)
	a.add("k:1", "k:2")
	first := a.open()
	first.Settle(acked, first.Take(2)[0])
	a.config.Table = "public.triggerd_outbox"
	second := a.open()
	second.WantNothing(2 * quiet)
	second.AwaitBacklog(1, false)
	must(t, first.Close())
	second.Settle(acked, wantBodies(t, second.Take(1), "2")...)
	second.AwaitBacklog(0, true)
}

func TestTurnIsKeptWithoutPollingAndHoldsUpNothing(t *testing.T) {
	a := anyApp(t)
	a.config.Lease = 3 * time.Second
	a.add(":1")
	a.open().Take(1)
	a.open().WantNothing(a.config.Lease * 3 / 2)
	readertest.Eventually(t, func() error {
		if a.number(`SELECT count(*) FROM pg_stat_activity JOIN pg_locks USING (pid)
			WHERE datname = current_database() AND locktype = 'advisory' AND backend_xmin IS NULL
			AND backend_start < now() - interval '3s'`) != 1 {
			return errors.New("the lock's session was not kept, or has a snapshot")
		}
		return nil
	})
	a.exec(`ALTER TABLE triggerd_outbox ADD extra int`)
}

func TestCaughtUpToKeepsMovingOnATableThatIsNeverEmpty(t *testing.T) {
	a := anyApp(t)
	a.open().CheckNeverIdle(func() { a.add(":1") })
}

func TestOutageShowsAndIsRiddenOut(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	a := newApp(t, server.URL())
	a.add(":1")
	r := a.open()
	held := r.Take(1)
	must(t, server.Crash())
	r.Settle(acked, held...)
	r.AwaitUnhealthy("refused")
	r.WantNothing(quiet)

	must(t, server.Restart())
	connect(t, server.URL()).add(":2")
	r.Settle(acked, wantBodies(t, r.Take(1), "2")...)
	r.AwaitBacklog(0, true)
}

func TestRefusalsNameTheCauseAndNoSecret(t *testing.T) {
	t.Parallel()
	a := newApp(t, pgtest.Private(t).URL())
	a.exec(`CREATE TABLE other (id int); CREATE ROLE reader LOGIN PASSWORD 'hunter2';
		GRANT SELECT ON triggerd_outbox TO reader`)
	as := func(user string) string {
		address, err := url.Parse(a.config.URL)
		must(t, err)
		address.User = url.UserPassword(user, "hunter2")
		return address.String()
	}
	for cause, config := range map[string]outbox.Config{
		"password authentication failed":     {URL: as("postgres")},
		"permission denied":                  {URL: as("reader")},
		`relation "absent" does not exist`:   {URL: a.config.URL, Table: "absent"},
		`column "event_uuid" does not exist`: {URL: a.config.URL, Table: "other"},
		"malformed":                          {URL: "postgres://u:hunter2/x@127.0.0.1/db"},
		"not a name or schema.name":          {URL: a.config.URL, Table: "a.b.c"},
		"lease":                              {URL: a.config.URL, Lease: 1},
		"no URL":                             {},
	} {
		_, err := outbox.Opener(config)(t.Context())
		wantError(t, err, cause)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password shows in %q", err)
		}
	}
}
