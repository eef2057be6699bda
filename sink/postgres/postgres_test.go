package postgres_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testserver/pgtest"
	"github.com/triggerd/triggerd/internal/testserver/relay"
	"github.com/triggerd/triggerd/internal/testserver/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/postgres"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(pgtest.Main(m)) }

var must, want, deliver = sinktest.Must, sinktest.Want, sinktest.Deliver

type database struct {
	t    *testing.T
	url  *url.URL
	conn *pgx.Conn
}

func newDatabase(t *testing.T) *database {
	t.Helper()
	address := pgtest.Database(t)
	parsed, err := url.Parse(address)
	must(t, err)
	conn, err := pgx.Connect(t.Context(), address)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return &database{t, parsed, conn}
}

func (d *database) open(table string) *postgres.Sink {
	return sinktest.Opened(postgres.New(postgres.Config{URL: d.url.String(), Table: table}))(d.t)
}

func (d *database) exec(statements string) {
	d.t.Helper()
	_, err := d.conn.Exec(d.t.Context(), statements)
	must(d.t, err)
}

func (d *database) records(table string) []sinktest.Record {
	d.t.Helper()
	rows, _ := d.conn.Query(d.t.Context(), "SELECT id, key, data::json FROM "+table)
	records, err := pgx.CollectRows(rows, pgx.RowToStructByPos[sinktest.Record])
	must(d.t, err)
	return records
}

func TestConformance(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		d := newDatabase(t)
		d.exec(`CREATE TABLE x (); CREATE SCHEMA "My App"`)
		var network *relay.Relay
		if d.url.Hostname() == "127.0.0.1" {
			network = relay.Start(t, d.url.Host)
			d.url.Host = network.Addr
		}
		return sinktest.Destination{
			Relay: network, RefusesNUL: true,
			New: func() sink.Sink { return d.open(`My App.a"; b`) },
			Read: func() []sinktest.Record {
				d.exec("SELECT FROM x")
				return d.records(`"My App"."a""; b"`)
			},
		}
	})
}

func TestTheRow(t *testing.T) {
	t.Parallel()
	d, binary, plain := newDatabase(t), sinktest.Event("\x00k\xff", `{"n": 18446744073709551616}`), sinktest.Event("", "1")
	binary.MessageID, plain.MessageID = "m\x00", "m"
	must(t, deliver(t, d.open(""), binary, plain))
	d.exec("SET TIME ZONE UTC")
	for id, row := range map[persist.ID]string{
		binary.ID: `m�,�k�,"2026-01-02 03:04:05.678+00","{""n"": 18446744073709551616}","\\x6d00","\\x006bff"`,
		plain.ID:  `m,"","2026-01-02 03:04:05.678+00",1,,`,
	} {
		var got string
		must(t, d.conn.QueryRow(t.Context(), "SELECT e::text FROM fired_events e WHERE id = $1", id.String()).Scan(&got))
		if row = fmt.Sprintf("(%s,big-order,orders,%s)", id, row); got != row {
			t.Errorf("\n got %s\nwant %s", got, row)
		}
	}
}

func TestWhatJSONBRefusesHoldsUpNothing(t *testing.T) {
	t.Parallel()
	d, good := newDatabase(t), sinktest.Events(20)
	bad := []persist.Event{
		sinktest.Event("k0", `"\u0000"`), sinktest.Event("k1", `"\ud800"`), sinktest.Event("k2", `1e999999`),
	}
	if reasons := sinktest.Drain(t, d.open(""), append(bad[:3:3], good...)...); len(reasons) != len(bad) {
		t.Errorf("dead letters: %q", reasons)
	}
	sinktest.WantRecords(t, d.records("fired_events"), good...)

	d.exec("ALTER TABLE fired_events ALTER data TYPE json")
	must(t, deliver(t, d.open(""), bad...))
	if got := len(d.records("fired_events")); got != len(good)+len(bad) {
		t.Errorf("a json column has %d rows", got)
	}
}

func TestWhoIsToBlameInATableOfOnesOwn(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	s := d.open("")
	for _, c := range []struct{ change, blame string }{
		{"ALTER TABLE fired_events ADD CHECK (key <> 'k') NOT VALID", "refused"},
		{"ALTER TABLE fired_events ADD UNIQUE (trigger)", "refused"},
		{`CREATE FUNCTION no() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$;
			CREATE TRIGGER no BEFORE INSERT ON fired_events FOR EACH ROW EXECUTE FUNCTION no()`, "refused"},
		{"TRUNCATE fired_events; ALTER TABLE fired_events ADD extra int NOT NULL", "unavailable"},
		{"ALTER TABLE fired_events DROP data", "unavailable"},
		{"ALTER TABLE fired_events DROP CONSTRAINT fired_events_pkey", "unavailable"},
		{`ALTER TABLE fired_events RENAME TO old;
			CREATE TABLE fired_events (LIKE old, PRIMARY KEY (id)) PARTITION BY HASH (id)`, "unavailable"},
	} {
		must(t, deliver(t, s, sinktest.Event("first", "1")))
		d.exec(c.change)
		for range 2 {
			want(t, deliver(t, s, sinktest.Event("k", "2")), c.blame)
		}
		d.exec("DROP TABLE fired_events")
		_ = deliver(t, s) // which may find that out
	}
}

func TestARightToInsertIsEnoughForATableThatExists(t *testing.T) {
	t.Parallel()
	d, events := newDatabase(t), sinktest.Events(2)
	must(t, deliver(t, d.open(""), events[0]))
	role := "triggerd_" + strings.ToLower(rand.Text())
	d.exec("CREATE ROLE " + role + " LOGIN PASSWORD 'hunter2'; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
	defer d.exec("DROP OWNED BY " + role + "; DROP ROLE " + role)
	d.url.User = url.UserPassword(role, "hunter2")
	s := d.open("")
	sinktest.WantMistake(t, deliver(t, s, events...), "permission denied")
	d.exec("GRANT INSERT, SELECT (id) ON fired_events TO " + role)
	must(t, deliver(t, s, events...))
	sinktest.WantRecords(t, d.records("fired_events"), events...)

	// The server's code for this is also the one for a bad value in a row.
	d.url.RawQuery += "&work_mem=much"
	want(t, deliver(t, d.open(""), events...), "unavailable", "22023")
}

func TestMistakes(t *testing.T) {
	for _, c := range []postgres.Config{
		{URL: "postgres://u:hunter2/x@localhost", Table: "a.b.c"}, {Table: "a\x00"}, {Table: strings.Repeat("a", 64)},
	} {
		_, err := postgres.New(c)
		sinktest.WantMistake(t, err, "url: ", "table: ")
	}
}
