package outbox_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer/outbox"
)

// tenant makes an outbox in a schema of its own, and points the app at it.
func (a *app) tenant(n int) {
	a.t.Helper()
	a.config.Table = outbox.Table(fmt.Sprintf("tenant%d.triggerd_outbox", n))
	a.exec(fmt.Sprintf("CREATE SCHEMA tenant%d; %s", n, a.config.Table.Schema()))
}

func (a *app) addTo(tenant int, payload string) {
	a.t.Helper()
	a.exec(fmt.Sprintf(`INSERT INTO tenant%d.triggerd_outbox (event_type, payload) VALUES ('T', '%s')`, tenant, payload))
}

func TestTablesShareConnectionsAndALockedOneHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	url := pgtest.Private(t).URL()
	a := connect(t, url)
	var readers []*readertest.Reader
	for n := range 12 {
		a.tenant(n)
		a.config.URL = fmt.Sprintf("%s&pool_max_conns=3&search_path=tenant%d", url, n)
		readers = append(readers, a.open())
	}
	_, err := a.begin().Exec(t.Context(), `LOCK tenant0.triggerd_outbox`)
	must(t, err)
	readers[0].WantNothing(quiet)
	for n := 1; n < len(readers); n++ {
		a.addTo(n, fmt.Sprint(n))
		readers[n].Settle(acked, wantBodies(t, readers[n].Take(1), fmt.Sprint(n))...)
	}
	readertest.Eventually(t, func() error {
		if open := a.number(`SELECT count(*) FROM pg_stat_activity WHERE application_name = 'triggerd'`); open > 3+2 {
			return fmt.Errorf("%d connections are open", open)
		}
		return nil
	})
}

// A relay gives the second reader another address, so it has connections of its own, as another process would.
func TestClosingOneTablePassesOnItsTurnAlone(t *testing.T) {
	testClosingOneTable(t, anyApp(t))
}

func TestRealClosingOneTableBehindPgBouncerPassesOnItsTurn(t *testing.T) {
	a := anyApp(t)
	a.config.URL = pgtest.Pool(t, a.config.URL).URL
	testClosingOneTable(t, a)
}

func testClosingOneTable(t *testing.T, a *app) {
	t.Helper()
	here := a.config.URL
	_, elsewhere := relay.Before(t, here)
	var first, second [2]*readertest.Reader
	for n := range 2 {
		a.tenant(n)
		a.addTo(n, "1")
		a.config.URL = here
		first[n] = a.open()
		first[n].Take(1)
		a.config.URL = elsewhere
		second[n] = a.open()
	}
	must(t, first[0].Close())
	wantBodies(t, second[0].Take(1), "1")
	a.addTo(1, "2")
	wantBodies(t, first[1].Take(1), "2")
	second[1].WantNothing(quiet)
}

func TestDeadConnectionsAreGivenUp(t *testing.T) {
	a := anyApp(t)
	a.tenant(0)
	network, url := relay.Before(t, a.config.URL)
	a.config.URL, a.config.RequestTimeout, a.config.Lease = url, 2*time.Second, 2*time.Second
	r := a.open()
	a.addTo(0, "1")
	held := r.Take(1)
	network.Forget()
	a.addTo(0, "2")
	// Polling is off, so the row is found only once the connection that listens has been replaced.
	for string(held[len(held)-1].Body) != "2" {
		held = append(held, r.Take(1)...)
	}
	r.Settle(acked, held...)
	r.AwaitBacklog(0, true)
}
