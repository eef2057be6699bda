package all_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/sink"
)

func TestAirflowsLogicalDateIsReadInEveryUsualForm(t *testing.T) {
	server := airflowtest.Start(t)
	server.With(func(s *airflowtest.State) { s.DAGs["d"] = airflowtest.DAG{} })
	open := func(expression string) sink.Sink {
		return openSink(t, fmt.Sprintf("airflow: {url: %q, dag: d, username: %s, password: %q, logical_date: %q}",
			"http://"+server.Addr+airflowtest.Prefix, airflowtest.Username, airflowtest.Password, expression))
	}
	s := open("event.data")
	for given, want := range map[string]string{
		`"2026-01-31"`: "2026-01-31T00:00:00Z", `"2026-02-01 03:04:05"`: "2026-02-01T03:04:05Z",
		`"2026-02-02T01:00:00.5+02:00"`: "2026-02-01T23:00:00.5Z", `"2026-02-03T01:00:00+0100"`: "2026-02-03T00:00:00Z",
	} {
		sinktest.Must(t, sinktest.Deliver(t, s, sinktest.Event("", given)))
		server.With(func(s *airflowtest.State) {
			if got := string(s.Runs[len(s.Runs)-1].LogicalDate); got != `"`+want+`"` {
				t.Errorf("%s became %s", given, got)
			}
		})
	}
	sinktest.Want(t, sinktest.Deliver(t, s, sinktest.Event("", `"31/01/2026"`)), "permanent", "logical_date", "31/01/2026")
	sinktest.Must(t, sinktest.Deliver(t, open("event.time"), sinktest.Events(1)...))
}

// The URL is a secret, and is often no more than the scheme and the host.
func TestTheHostInASinksErrorOutlastsRedaction(t *testing.T) {
	front := relay.Start(t, airflowtest.Start(t).Addr)
	front.Cut()
	for _, keys := range []string{"airflow: {url: %q, dag: d, token: hunter2}", "webhook: {url: %q}"} {
		keys = fmt.Sprintf(keys, "http://"+front.Addr)
		err := sinktest.Deliver(t, openSink(t, keys), sinktest.Events(1)...)
		if shown := loadSink(t, keys).Redact(fmt.Sprint(err)); !strings.Contains(shown, "calling "+front.Addr) {
			t.Errorf("it shows as %q", shown)
		}
	}
}
