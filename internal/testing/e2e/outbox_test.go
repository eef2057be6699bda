package e2e

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/producer/outbox"
)

// newOutbox creates one in a new database, and returns its URL and a function that inserts numbered events.
func newOutbox(t *testing.T) (database string, insert func(from, to int)) {
	t.Helper()
	database = pgtest.Database(t)
	conn, err := pgx.Connect(t.Context(), database)
	must(t, err)
	t.Cleanup(func() { must(t, conn.Close(context.Background())) })
	_, err = conn.Exec(t.Context(), outbox.DefaultTable.Schema())
	must(t, err)
	return database, func(from, to int) {
		_, err := conn.Exec(t.Context(), `INSERT INTO triggerd_outbox (event_type, event_key, payload)
			SELECT 'T', n % 7, json_build_object('n', n) FROM generate_series($1::int, $2::int - 1) n`, from, to)
		must(t, err)
	}
}

func TestOutboxSurvivesKillsInMidStreamAndKeepsItsOrder(t *testing.T) {
	t.Parallel()
	database, insert := newOutbox(t)
	p := daemontest.New(t, oneStream, "triggerd.db", fmt.Sprintf("outbox: {url: %q}", database), "body.n")
	killRepeatedly(t, p, 4000, insert)
	for i, row := range p.Rows("events") {
		if string(row.Data) != fmt.Sprint(i) {
			t.Fatalf("event %s was stored at place %d", row.Data, i)
		}
	}
}

func TestOutboxPassesFromAFrozenDaemonToAnother(t *testing.T) {
	t.Parallel()
	database, insert := newOutbox(t)
	p := daemontest.New(t, oneStream, pgtest.Database(t), fmt.Sprintf("outbox: {url: %q, lease: 2s}", database), "body.n")
	first := p.Start("run", "--print")
	insert(0, 1)
	first.Await("an event", func() bool { return first.Stdout() != "" })
	first.Signal(syscall.SIGSTOP)
	insert(1, 2)
	p.MustRun("run", "--drain")
	p.WantEvents("all 0", "all 1")

	first.Signal(syscall.SIGCONT)
	insert(2, 3)
	first.Await("another event", func() bool { return strings.Contains(first.Stdout(), `"data":2`) })
	first.Stop()
	p.WantEvents("all 0", "all 1", "all 2")
}

func TestRefusedOutboxFailsAlone(t *testing.T) {
	t.Parallel()
	database := pgtest.Database(t)
	wrong, err := url.Parse(database)
	must(t, err)
	wrong.User = url.UserPassword("stranger", "hunter2")
	secrets := []string{"hunter2"}
	if right, err := url.Parse(database); err == nil && strings.Contains(right.User.String(), ":") {
		password, _ := right.User.Password()
		secrets = append(secrets, password)
	}
	wantFailuresApart(t, map[string][2]string{
		"password": {fmt.Sprintf("outbox: {url: %q}", wrong), "stranger"},
		"table":    {fmt.Sprintf("outbox: {url: %q, table: absent}", database), `relation "absent" does not exist`},
	}, secrets...)
}
