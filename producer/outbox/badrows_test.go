package outbox_test

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
)

func diagnose(r *readertest.Reader) producer.Diagnosis {
	return r.Source.(producer.Diagnoser).Diagnose()
}

// awaitProblem waits for a single problem that has all the phrases. With no phrases it waits for there to be none.
func awaitProblem(t *testing.T, r *readertest.Reader, phrases ...string) {
	t.Helper()
	readertest.Eventually(t, func() error {
		problems := diagnose(r).Problems
		lacks := func(phrase string) bool { return !strings.Contains(problems[0], phrase) }
		if len(problems) != min(len(phrases), 1) || slices.ContainsFunc(phrases, lacks) {
			return fmt.Errorf("the problems are %q, want %q", problems, phrases)
		}
		return nil
	})
}

func (a *app) fill(rows int) {
	a.t.Helper()
	a.exec(`INSERT INTO triggerd_outbox (event_type, payload)
		SELECT 'T', to_json(n) FROM generate_series(1, $1::int) n`, rows)
}

func TestRowThatCannotBeDeletedIsNamedAndHoldsUpNoOther(t *testing.T) {
	const onDelete = `CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s; END $$;
		CREATE TRIGGER f BEFORE DELETE ON triggerd_outbox FOR EACH ROW WHEN (OLD.id IN (2, 700)) EXECUTE FUNCTION f()`
	for cause, c := range map[string]struct{ obstacle, removal string }{
		"foreign key": {
			`CREATE TABLE receipts (event bigint REFERENCES triggerd_outbox DEFERRABLE INITIALLY DEFERRED);
			INSERT INTO receipts VALUES (2), (700)`, `DELETE FROM receipts`,
		},
		"on legal hold":  {fmt.Sprintf(onDelete, `RAISE 'on legal hold'`), `DROP FUNCTION f CASCADE`},
		"passes over it": {fmt.Sprintf(onDelete, `RETURN NULL`), `DROP FUNCTION f CASCADE`},
		"lock timeout":   {`BEGIN; SELECT FROM triggerd_outbox WHERE id IN (2, 700) FOR UPDATE`, `COMMIT`},
	} {
		t.Run(cause, func(t *testing.T) {
			a := anyApp(t)
			const rows = 9000 // more than a window
			a.fill(rows)
			conn, err := a.pool.Acquire(t.Context())
			must(t, err)
			defer conn.Release()
			_, err = conn.Exec(t.Context(), c.obstacle)
			must(t, err)

			r := a.open()
			for taken := 0; taken < rows; taken += 1000 {
				some := r.Take(1000)
				wantBodies(t, some[:1], fmt.Sprint(taken+1))
				r.Settle(acked, some...)
			}
			r.AwaitBacklog(0, true)
			awaitProblem(t, r, "id 2 ", "cannot be deleted", cause, "1 more, from id 700")
			if left := a.number(`SELECT count(*) FROM triggerd_outbox`); left != 2 {
				t.Errorf("%d rows are left, want 2", left)
			}

			_, err = conn.Exec(t.Context(), c.removal)
			must(t, err)
			awaitProblem(t, r)
			r.WantNothing(quiet)
			if left := a.number(`SELECT count(*) FROM triggerd_outbox`); left != 0 {
				t.Errorf("%d rows are left once nothing is in the way", left)
			}
		})
	}
}

func TestLockedTableIsAnOutageAndNoRowIsBlamed(t *testing.T) {
	a := anyApp(t)
	a.config.RequestTimeout = 3 * time.Second
	a.fill(3)
	r := a.open()
	held, tx := r.Take(3), a.begin()
	_, err := tx.Exec(t.Context(), `LOCK triggerd_outbox IN SHARE MODE`)
	must(t, err)
	r.Settle(acked, held...)
	r.AwaitUnhealthy("deleting from")
	awaitProblem(t, r)
	must(t, tx.Commit(t.Context()))
	r.AwaitBacklog(0, true)
}

func TestRowsWithNullsFireAndAreDeleted(t *testing.T) {
	t.Parallel()
	a := connect(t, pgtest.Database(t))
	a.exec(`CREATE TABLE triggerd_outbox (id int, event_uuid uuid, event_type text, event_key text, payload json,
			metadata json, created_at timestamptz);
		INSERT INTO triggerd_outbox (id, payload) VALUES (1, '7'), (2, '7'), (3, NULL), (NULL, '8')`)
	r := a.open()
	held := wantBodies(t, r.Take(3), "7", "7", "")
	if held[0].ID == "" || held[0].ID == held[1].ID {
		t.Errorf("two rows with no UUID have the IDs %q and %q", held[0].ID, held[1].ID)
	}
	r.Settle(failed, held[0])
	again := r.Take(1)
	if again[0].ID != held[0].ID {
		t.Errorf("%s came again as %s", held[0].ID, again[0].ID)
	}
	r.Settle(acked, held[1], held[2], again[0])
	r.AwaitBacklog(0, true)
	awaitProblem(t, r, "id is NULL")
}

func TestRowThatCannotBeReadIsNamedAndComesOnceItIsMended(t *testing.T) {
	a := anyApp(t)
	a.fill(40)
	a.exec(`ALTER TABLE triggerd_outbox ALTER created_at TYPE text;
		UPDATE triggerd_outbox SET created_at = 'teatime' WHERE id = 4`)
	r := a.open()
	held := r.Take(39)
	wantBodies(t, held[:5], "1", "2", "3", "5", "6")
	r.Settle(acked, held...)
	r.AwaitBacklog(0, true)
	awaitProblem(t, r, "id 4 ", "cannot be read", "teatime")
	a.exec(`UPDATE triggerd_outbox SET created_at = now()`)
	wantBodies(t, r.Take(1), "4")
	awaitProblem(t, r)
}

func TestRowThatIsNotUTF8ComesAsItIsStored(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	pgtest.Exec(t, server.URL(), `CREATE DATABASE legacy ENCODING 'SQL_ASCII' TEMPLATE template0`)
	a := newApp(t, strings.Replace(server.URL(), "/postgres?", "/legacy?", 1))
	a.exec(`INSERT INTO triggerd_outbox (event_type, event_key, payload) VALUES
		('T', NULL, '1'), ('T', E'\xe9', E'"caf\xe9"'), ('T', NULL, '3')`)
	r := a.open()
	held := wantBodies(t, r.Take(3), "1", "\"caf\xe9\"", "3")
	r.Settle(failed, held[1])
	r.Settle(acked, held[0], held[2], r.Take(1)[0])
	r.AwaitBacklog(0, true)
}

func TestCreatedAtWithNoZoneGivesTheTrueTimeAndAWarning(t *testing.T) {
	for _, zone := range []string{"America/Los_Angeles", "Asia/Tokyo"} {
		t.Run(zone, func(t *testing.T) {
			a := anyApp(t)
			a.exec(fmt.Sprintf(`ALTER DATABASE %s SET timezone = '%s';
				ALTER TABLE triggerd_outbox ALTER created_at TYPE timestamp;
				INSERT INTO triggerd_outbox (event_type, payload, created_at) VALUES ('local', '1', now() AT TIME ZONE '%[2]s'),
					('utc', '2', now() AT TIME ZONE 'UTC'), ('old', '3', '2020-01-02 03:04:05')`,
				a.pool.Config().ConnConfig.Database, zone))
			r := a.open()
			for _, m := range r.Take(3)[:2] {
				if off := time.Since(m.Time).Abs(); off > time.Hour {
					t.Errorf("row %s is %v out", m.Body, off)
				}
			}
			if warnings := diagnose(r).Warnings; len(warnings) != 1 || !strings.Contains(warnings[0], "created_at") {
				t.Errorf("the warnings are %q", warnings)
			}
			must(t, r.Close())

			a.config.URL += "&timezone=Asia/Kolkata"
			r = a.open()
			if got := r.Take(3)[2].Time.UTC().Format(time.DateTime); got != "2020-01-01 21:34:05" {
				t.Errorf("with a zone in the URL the time is %s", got)
			}
			if warnings := diagnose(r).Warnings; len(warnings) > 0 {
				t.Errorf("with a zone in the URL the warnings are %q", warnings)
			}
		})
	}
}

func TestRowLevelSecurityCannotMakeTheTableLookEmpty(t *testing.T) {
	t.Parallel()
	a := newApp(t, pgtest.Private(t).URL())
	a.exec(`CREATE ROLE readers; CREATE ROLE reader LOGIN PASSWORD 'p' IN ROLE readers;
		GRANT SELECT, DELETE ON triggerd_outbox TO reader; ALTER TABLE triggerd_outbox ENABLE ROW LEVEL SECURITY;
		CREATE POLICY others ON triggerd_outbox TO postgres USING (true)`)
	a.fill(2)
	address, err := url.Parse(a.config.URL)
	must(t, err)
	address.User = url.UserPassword("reader", "p")
	a.config.URL = address.String()
	wantError(t, a.tryOpen(), "row-level security", "SELECT or DELETE no row")
	a.exec(`CREATE POLICY r ON triggerd_outbox FOR SELECT TO readers USING (true)`)
	wantError(t, a.tryOpen(), "row-level security", "role DELETE no row")

	a.exec(`CREATE POLICY d ON triggerd_outbox FOR DELETE USING (id <> 1)`)
	r := a.open()
	r.Settle(acked, r.Take(2)...)
	awaitProblem(t, r, "id 1 ", "row-level security")
	if warnings := diagnose(r).Warnings; len(warnings) > 0 {
		t.Errorf("a policy that hides nothing gave the warnings %q", warnings)
	}

	a.exec(`CREATE POLICY tenant ON triggerd_outbox AS RESTRICTIVE USING (event_key = 'acme')`)
	readertest.Eventually(t, func() error {
		if _, err := r.Backlog(); err != nil || len(diagnose(r).Warnings) != 1 {
			return errors.Join(err, errors.New("there is no warning of the policy"))
		}
		return nil
	})
	a.exec(`DROP POLICY r ON triggerd_outbox`)
	r.AwaitUnhealthy("row-level security")
}

func TestRowsThatShareAUUIDAreWarnedOf(t *testing.T) {
	t.Parallel()
	const shared, zero = "5b1c0c5e-8a0e-4a54-9c1e-3f0d6a7b2c11", "00000000-0000-0000-0000-000000000000"
	for name, c := range map[string]struct {
		uuid     string
		payloads []string
		warnings int
	}{
		"different payloads": {shared, []string{"1", "2"}, 1},
		"a true copy":        {shared, []string{"1", "1"}, 0},
		"the nil UUID":       {zero, []string{"1"}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			a := anyApp(t)
			for _, payload := range c.payloads {
				a.exec(`INSERT INTO triggerd_outbox (event_uuid, event_type, payload) VALUES ($1, 't', $2)`, c.uuid, payload)
			}
			r := a.open()
			r.Take(len(c.payloads))
			if warnings := r.Source.(producer.Diagnoser).Diagnose().Warnings; len(warnings) != c.warnings {
				t.Errorf("the warnings are %q", warnings)
			}
		})
	}
}
