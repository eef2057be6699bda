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

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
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
		row = fmt.Sprintf("(%s,big-order,orders,%s)", id, row)
		if got != row {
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

const columns = `id text, trigger text, stream text, message_id text, key text, time timestamptz, data jsonb,
	message_id_bytes bytea, key_bytes bytea`

func TestTablesWithNoUniqueIndexOnTheIDAlone(t *testing.T) {
	t.Parallel()
	const rest = "; CREATE TABLE rest PARTITION OF fired_events DEFAULT"
	for name, c := range map[string]struct{ definition, warning string }{
		"by time":    {", PRIMARY KEY (id, time)) PARTITION BY RANGE (time)" + rest, ""},
		"by trigger": {", UNIQUE (trigger, id) INCLUDE (data)) PARTITION BY LIST (trigger)" + rest, ""},
		"by arrival": {", at timestamptz DEFAULT now(), PRIMARY KEY (id, at)) PARTITION BY RANGE (at)" + rest, ""},
		"deferred":   {", PRIMARY KEY (id) DEFERRABLE)", ""},
		"no index":   {") PARTITION BY RANGE (time)" + rest, "no index that begins with id"},
		"unlogged":   {", PRIMARY KEY (id)); ALTER TABLE fired_events SET UNLOGGED", "is unlogged"},
	} {
		t.Run(name, func(t *testing.T) {
			d, events := newDatabase(t), sinktest.Events(4)
			d.exec("CREATE TABLE fired_events (" + columns + c.definition)
			s := d.open("")
			must(t, deliver(t, s, events[:3]...))
			must(t, deliver(t, s, events[1:]...))
			sinktest.WantRecords(t, d.records("fired_events"), events...)
			if got := strings.Join(s.Diagnose().Warnings, ""); (got == "") != (c.warning == "") ||
				!strings.Contains(got, c.warning) {
				t.Errorf("the warning is %q", got)
			}
		})
	}
}

func TestAnEventWithNoPartitionHoldsUpNothing(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	d.exec("CREATE TABLE fired_events (" + columns + `, PRIMARY KEY (id, time)) PARTITION BY RANGE (time);
		CREATE TABLE recent PARTITION OF fired_events FOR VALUES FROM ('2026-01-01') TO (MAXVALUE)`)
	old, good := sinktest.Event("", "1"), sinktest.Events(60)
	old.Time = old.Time.AddDate(-1, 0, 0)
	reasons := sinktest.Drain(t, d.open(""), append([]persist.Event{old}, good...)...)
	if len(reasons) != 1 || !strings.Contains(reasons[0], "no partition") {
		t.Errorf("dead letters: %q", reasons)
	}
	sinktest.WantRecords(t, d.records("fired_events"), good...)
}

func TestTheServersOwnTroubleNeverBlamesAnEvent(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	s := d.open("")
	must(t, deliver(t, s, sinktest.Event("", "1")))
	d.exec(`CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS
		$$ BEGIN RAISE EXCEPTION USING ERRCODE = NEW.key; END $$;
		CREATE TRIGGER fail BEFORE INSERT ON fired_events FOR EACH ROW EXECUTE FUNCTION fail()`)
	for _, code := range []string{"08006", "25006", "40P01", "53100", "55P03", "57014", "58030"} {
		sinktest.WantOutage(t, deliver(t, s, sinktest.Event(code, "1")), code)
	}
}

func checkIsolation(t *testing.T, d *database) {
	t.Helper()
	d.exec("ALTER DATABASE " + d.conn.Config().Database + " SET default_transaction_isolation = serializable")
	d.exec("CREATE TABLE fired_events (" + columns + `, PRIMARY KEY (id),
		level text DEFAULT current_setting('transaction_isolation') CHECK (level = 'read committed'))`)
	events := sinktest.Events(3000)
	if reasons := sinktest.Drain(t, d.open(""), events...); len(reasons) > 0 {
		t.Fatalf("a dead letter: %s", reasons[0])
	}
	sinktest.WantRecords(t, d.records("fired_events"), events...)
}

func TestTheInsertStatesItsIsolationLevel(t *testing.T) {
	t.Parallel()
	checkIsolation(t, newDatabase(t))
}

func TestRealPgBouncerMayStandInFront(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	var err error
	d.url, err = url.Parse(pgtest.Pool(t, d.url.String(), "default_pool_size = 1").URL)
	must(t, err)
	checkIsolation(t, d)
}

func TestNoConnectionStaysOnAStandby(t *testing.T) {
	t.Parallel()
	primary := pgtest.Private(t)
	name := relay.Start(t, pgtest.Replicate(t, primary).Addr())
	s := sinktest.Opened(postgres.New(postgres.Config{URL: pgtest.At(t, primary.URL(), name.Addr)}))(t)
	event := sinktest.Event("", "1")
	sinktest.WantOutage(t, deliver(t, s, event), "standby")
	name.Redirect(primary.Addr())
	must(t, deliver(t, s, event))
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
