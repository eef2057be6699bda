package postgres_test

import (
	"fmt"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/sink/postgres"
)

func TestSinksShareTheirConnections(t *testing.T) {
	t.Parallel()
	url := pgtest.Private(t).URL()
	for n := range 12 {
		pgtest.Exec(t, url, fmt.Sprint("CREATE SCHEMA tenant", n))
		config := postgres.Config{URL: fmt.Sprintf("%s&search_path=tenant%d", url, n)}
		must(t, deliver(t, sinktest.Opened(postgres.New(config))(t), sinktest.Events(2)...))
		if rows := pgtest.Value[int](t, url, fmt.Sprintf("SELECT count(*) FROM tenant%d.fired_events", n)); rows != 2 {
			t.Errorf("tenant %d has %d rows", n, rows)
		}
	}
	const ours = `SELECT count(*) FROM pg_stat_activity WHERE application_name = 'triggerd'`
	if open := pgtest.Value[int](t, url, ours); open > 2 {
		t.Errorf("%d connections are open", open)
	}
}
