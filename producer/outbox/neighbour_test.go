package outbox_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer/outbox"
)

// The tests here are about sharing a database, and its pooler, with the application.

func TestReaderAbortsNoSerializableTransaction(t *testing.T) {
	t.Parallel()
	database := pgtest.Database(t)
	name := pgtest.Value[string](t, database, `SELECT current_database()`)
	pgtest.Exec(t, database, `ALTER DATABASE `+name+` SET default_transaction_isolation = serializable`)
	a := newApp(t, database)
	a.exec(`CREATE TABLE price AS SELECT 1 AS amount`)
	r := a.open()

	// The order comes before the change of price. A serializable reader that sees the change but not the order would
	// contradict that, and PostgreSQL would abort the order.
	order := a.begin()
	_, err := order.Exec(t.Context(), `SELECT amount FROM price`)
	must(t, err)
	a.exec(`UPDATE price SET amount = 2`)
	a.add(":1")
	r.Settle(acked, r.Take(1)...)
	r.AwaitBacklog(0, true)
	_, err = a.config.Table.Insert(t.Context(), order, outbox.Event{Type: "T", Payload: []byte("2")})
	must(t, err)
	must(t, order.Commit(t.Context()))
	wantBodies(t, r.Take(1), "2")
}

func TestReaderLeavesAStandbyOnceTheNameIsRight(t *testing.T) {
	t.Parallel()
	primary := pgtest.Private(t)
	a := newApp(t, primary.URL())
	replica, name := pgtest.Replicate(t, primary), relay.Start(t, primary.Addr())
	replica.Lag()
	a.config.URL, a.config.Lease = pgtest.At(t, primary.URL(), name.Addr), time.Second
	r := a.open()
	name.Redirect(replica.Addr())
	name.Restore() // which closes the connections
	a.add(":1")
	r.AwaitUnhealthy("standby")
	name.Redirect(primary.Addr())
	r.Settle(acked, wantBodies(t, r.Take(1), "1")...)
	r.AwaitBacklog(0, true)
}

func TestRealPgBouncerCanPauseWhileRowsAreInFlight(t *testing.T) {
	a := anyApp(t)
	pooler := pgtest.Pool(t, a.config.URL)
	a.config.URL = pooler.URL
	a.add(":1")
	r := a.open()
	held := r.Take(1)
	must(t, pooler.Admin("PAUSE"))
	a.add(":2")
	must(t, pooler.Admin("RESUME"))
	r.Settle(acked, append(held, wantBodies(t, r.Take(1), "2")...)...)
	r.AwaitBacklog(0, true)
}

func TestRealReadersBehindPgBouncerTakeTurns(t *testing.T) {
	a := anyApp(t)
	a.config.URL = pgtest.Pool(t, a.config.URL).URL
	a.add("k:1")
	first := a.open()
	first.Take(1)
	second := a.open()
	second.WantNothing(5 * quiet)
	must(t, first.Close())
	wantBodies(t, second.Take(1), "1")
}

func TestRealNothingIsLeftInPgBouncersSessions(t *testing.T) {
	a := anyApp(t)
	const sessions = 4
	pooler := pgtest.Pool(t, a.config.URL, fmt.Sprint("default_pool_size = ", sessions))
	a.config.URL = pooler.URL
	r := a.open()
	a.add(":1")
	r.Settle(acked, r.Take(1)...)
	r.WantNothing(quiet)
	must(t, r.Close())

	for range sessions { // each open transaction takes another session
		var listening int
		tx := connect(t, pooler.URL).begin()
		row := tx.QueryRow(t.Context(), `SELECT count(*) FROM pg_listening_channels()`, pgx.QueryExecModeSimpleProtocol)
		must(t, row.Scan(&listening))
		if listening > 0 {
			t.Fatal("one of the application's sessions is listening")
		}
	}
}
