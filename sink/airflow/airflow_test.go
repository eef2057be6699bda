package airflow_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/airflow"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(sinktest.Main(m, airflowtest.Cleanup)) }

var must, want, deliver = sinktest.Must, sinktest.Want, sinktest.Deliver

type state = airflowtest.State

// start returns a server with the DAGs "report" and "other", and the asset "daily_sales" behind a page of near misses.
func start(t *testing.T) *airflowtest.Server {
	t.Helper()
	server := airflowtest.Start(t)
	server.With(func(s *state) {
		s.DAGs["report"], s.DAGs["other"] = airflowtest.DAG{}, airflowtest.DAG{}
		for id := 1; id < 70; id++ {
			s.Assets = append(s.Assets, airflowtest.Asset{ID: id, Name: fmt.Sprint("DAILY-sales", id), URI: "s3://sales/x"})
		}
		s.Assets = append(s.Assets, airflowtest.Asset{ID: 70, Name: "daily_sales", URI: "s3://sales"})
	})
	return server
}

func open(t *testing.T, addr string, c airflow.Config) *airflow.Sink {
	t.Helper()
	c.URL = "http://" + addr + airflowtest.Prefix + "/"
	if c.Token == "" && c.Username == "" {
		c.Username, c.Password = airflowtest.Username, airflowtest.Password
	}
	return sinktest.Opened(airflow.New(c))(t)
}

func dataOf(e persist.Event) ([]byte, error) { return e.Data, nil }

func arrived(t *testing.T, server *airflowtest.Server) (records []sinktest.Record) {
	t.Helper()
	server.With(func(s *state) {
		for _, run := range s.Runs {
			record := sinktest.Parse(t, run.Conf)
			records = append(records, record)
			if run.DAG != "report" || run.ID != "triggerd__"+record.ID {
				t.Errorf("run %s of %s", run.ID, run.DAG)
			}
		}
		for _, event := range s.Events {
			extra, _ := json.Marshal(event.Extra)
			record := sinktest.Parse(t, extra)
			records = append(records, record)
			if event.AssetID != s.Assets[69].ID || string(event.Extra["triggerd_event_id"]) != `"`+record.ID+`"` {
				t.Errorf("asset %d got %s", event.AssetID, extra)
			}
		}
	})
	return records
}

func TestConformance(t *testing.T) {
	for name, c := range map[string]airflow.Config{
		"dag": {DAG: "report"}, "asset": {Asset: "daily_sales"}, "uri": {AssetURI: "s3://sales"},
	} {
		t.Run(name, func(t *testing.T) {
			sinktest.Run(t, func(t *testing.T) sinktest.Destination {
				t.Helper()
				server := start(t)
				network := relay.Start(t, server.Addr)
				return sinktest.Destination{
					Relay: network, RefusesNUL: true, KeepsCopies: c.DAG == "",
					New:  func() sink.Sink { return open(t, network.Addr, c) },
					Read: func() []sinktest.Record { return arrived(t, server) },
				}
			})
		})
	}
}

func TestTheTokenIsRenewedOnceForAllWhoFindItStale(t *testing.T) {
	server := start(t)
	s := open(t, server.Addr, airflow.Config{DAG: "report"})
	burst := func(tokens int) {
		t.Helper()
		var deliveries sync.WaitGroup
		for _, event := range sinktest.Events(8) {
			deliveries.Go(func() {
				if err := deliver(t, s, event); err != nil {
					t.Error(err)
				}
			})
		}
		deliveries.Wait()
		server.With(func(s *state) {
			if len(s.Tokens) != tokens {
				t.Errorf("%d tokens, want %d", len(s.Tokens), tokens)
			}
		})
	}
	burst(1)
	server.With(func(s *state) {
		for token := range s.Tokens {
			s.Tokens[token] = false // expired
		}
	})
	burst(2)
	server.With(func(s *state) { clear(s.Tokens) }) // signed with a key that has been replaced
	burst(1)
}

func TestCredentials(t *testing.T) {
	server, event := start(t), sinktest.Event("", "1")
	wrong := open(t, server.Addr, airflow.Config{DAG: "report", Username: "ann", Password: "hunter2"})
	sinktest.WantMistake(t, deliver(t, wrong, event), `no token for user "ann"`, "401")
	fixed := open(t, server.Addr, airflow.Config{DAG: "report", Token: "hunter2\n"})
	sinktest.WantMistake(t, deliver(t, fixed, event), "403")
	server.With(func(s *state) { s.Tokens["hunter2"] = true })
	must(t, deliver(t, fixed, event))
}

func TestWhoIsToBlameForARun(t *testing.T) {
	server := start(t)
	s := open(t, server.Addr, airflow.Config{DAG: "late", Data: dataOf})
	try := func(data string) error { return deliver(t, s, sinktest.Event("", data)) }

	want(t, try(`{}`), "unavailable", "404")
	server.With(func(s *state) { s.DAGs["late"] = airflowtest.DAG{ImportErrors: true} })
	want(t, try(`{}`), "unavailable", "import errors")
	server.With(func(s *state) { s.DAGs["late"] = airflowtest.DAG{Needs: "order"} })
	want(t, try(`{"a": "DAG with dag_id: has import errors"}`), "permanent", "param order")
	for data, phrase := range map[string]string{
		`[]`: "not a JSON object", `null`: "not a JSON object", `{"order":1e999}`: "too large",
		`{"order":"\\\u0000"}`: "NUL", `{"order":"\uD800x"}`: "surrogate", `{"\udc00":1}`: "surrogate",
	} {
		want(t, try(data), "permanent", phrase)
	}
	const fine = `{"order":["\ud83d\ude00\\ud800",9007199254740993]}`
	must(t, try(fine))
	server.With(func(s *state) {
		s.RunIDPattern = regexp.MustCompile("^manual")
		if string(s.Runs[0].Conf) != fine {
			t.Errorf("the conf is %s", s.Runs[0].Conf)
		}
	})
	want(t, try(fine), "unavailable", "run_id")
}

func TestAnswersFromAProxyOrAnotherVersion(t *testing.T) {
	for _, c := range []struct {
		status      int
		body, blame string
	}{
		{200, "<html>Sign in</html>", "unavailable"},
		{400, "plain HTTP was sent to an HTTPS port", "unavailable"},
		{409, "busy", "unavailable"},
		{413, "", "permanent"},
		{422, `{"detail":[{"loc":["body","logical_date"]}]}`, "unavailable"},
		{422, `{"detail":[{"loc":["body","conf",0]}]}`, "permanent"},
		{422, `{"detail":{"reason":"Value rejected by database","statement":"hidden"}}`, "permanent"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(c.status)
			_, _ = io.WriteString(w, c.body)
		}))
		t.Cleanup(server.Close)
		s := sinktest.Opened(airflow.New(airflow.Config{URL: server.URL, DAG: "d", Token: "t"}))(t)
		want(t, deliver(t, s, sinktest.Event("", "1")), c.blame, fmt.Sprint(c.status))
	}
}

func TestAnAssetIsFoundExactlyAndAgain(t *testing.T) {
	server, events := start(t), sinktest.Events(2)
	try := func(c airflow.Config) error { return deliver(t, open(t, server.Addr, c), events[0]) }
	want(t, try(airflow.Config{Asset: "sales"}), "unavailable", `no active asset has the name "sales"`)
	want(t, try(airflow.Config{AssetURI: "s3://sales/x"}), "unavailable", "several assets")

	s := open(t, server.Addr, airflow.Config{Asset: "daily_sales"})
	must(t, deliver(t, s, events[0]))
	server.With(func(s *state) { s.Assets[69].ID, s.Events = 71, nil })
	want(t, deliver(t, s, events[1]), "unavailable", "404")
	must(t, deliver(t, s, events[1]))
	sinktest.WantRecords(t, arrived(t, server), events[1])
}

func TestAReplacedAssetIsFollowed(t *testing.T) {
	server, events := start(t), sinktest.Events(3)
	report := []airflowtest.Scheduled{{DAG: "report"}}
	server.With(func(s *state) { s.Assets[69].Schedules = report })
	s := open(t, server.Addr, airflow.Config{Asset: "daily_sales"})
	must(t, deliver(t, s, events[0]))
	wantLatestAt := func(id int) {
		t.Helper()
		server.With(func(s *state) {
			if got := s.Events[len(s.Events)-1].AssetID; got != id {
				t.Errorf("the event went to asset %d, want %d", got, id)
			}
		})
	}

	server.With(func(s *state) {
		s.Assets[69].Schedules, s.Assets[69].Inactive = nil, true
		s.Assets = append(s.Assets, airflowtest.Asset{ID: 71, Name: "daily_sales", URI: "gs://sales", Schedules: report})
	})
	must(t, deliver(t, s, events[1]))
	wantLatestAt(71)

	server.With(func(s *state) {
		s.Assets[70].Schedules, s.Assets[69].Schedules = nil, report
	})
	sinktest.WantOutage(t, deliver(t, s, events[2]), "has yet to make it active")
	server.With(func(s *state) { s.Assets[70].Inactive, s.Assets[69].Inactive = true, false })
	must(t, deliver(t, s, events[2]))
	wantLatestAt(70)
}

// awaitDiagnosis waits until the sink's problems and warnings, printed, have the phrase.
func awaitDiagnosis(t *testing.T, s *airflow.Sink, phrase string) {
	t.Helper()
	printed := func() string { return fmt.Sprint(s.Diagnose().Problems, s.Diagnose().Warnings) }
	for deadline := time.Now().Add(sinktest.Patience); !strings.Contains(printed(), phrase); {
		time.Sleep(10 * time.Millisecond)
		if time.Now().After(deadline) {
			t.Fatalf("the diagnosis is %s, want %q", printed(), phrase)
		}
	}
}

func TestWhatStartsNothingIsReported(t *testing.T) {
	t.Parallel()
	server := start(t)
	server.With(func(s *state) {
		s.DAGs["report"], s.DAGs["secret"] = airflowtest.DAG{Paused: true}, airflowtest.DAG{Hidden: true}
		s.Assets[69].Schedules = []airflowtest.Scheduled{{DAG: "other"}, {DAG: "report"}}
	})
	used := func(c airflow.Config) *airflow.Sink {
		s := open(t, server.Addr, c)
		must(t, deliver(t, s, sinktest.Event("", "1")))
		return s
	}
	awaitDiagnosis(t, used(airflow.Config{DAG: "secret"}), "[] [the user may not read a DAG")
	awaitDiagnosis(t, used(airflow.Config{Asset: "DAILY-sales1"}), "[] [no DAG is scheduled by the asset")
	ofDAG, ofAsset := used(airflow.Config{DAG: "report"}), used(airflow.Config{Asset: "daily_sales"})
	awaitDiagnosis(t, ofDAG, "its runs stay queued: report] []")
	awaitDiagnosis(t, ofAsset, "start no run: report] []")
	server.With(func(s *state) { s.DAGs["report"] = airflowtest.DAG{} })
	awaitDiagnosis(t, ofDAG, "[] []")
	awaitDiagnosis(t, ofAsset, "[] []")
}

func nested(depth int) string {
	return strings.Repeat(`{"a":`, depth) + "1" + strings.Repeat("}", depth)
}

func TestWhatATaskCannotBeGivenIsRefusedBeforehand(t *testing.T) {
	server := start(t)
	ofDAG := open(t, server.Addr, airflow.Config{DAG: "report", Data: dataOf})
	ofAsset := open(t, server.Addr, airflow.Config{Asset: "daily_sales", Data: dataOf})
	const yes, no = "delivered", "permanent"
	for value, blames := range map[string][2]string{
		"18446744073709551615": {yes, yes}, "18446744073709551616": {no, no},
		"-9223372036854775808": {yes, yes}, "-9223372036854775809": {no, no},
		"1e19": {yes, yes}, "[6.022e23]": {no, yes}, "-9.223372036854775808e18": {no, yes}, `"6.022e23"`: {yes, yes},
		nested(195): {yes, yes}, nested(196): {yes, no}, nested(197): {yes, no}, nested(198): {no, no},
		strings.Repeat("[", 250) + strings.Repeat("]", 250): {no, no},
	} {
		for i, s := range []sink.Sink{ofDAG, ofAsset} {
			if err := deliver(t, s, sinktest.Event("", `{"v":`+value+"}")); sinktest.Blame(err) != blames[i] {
				t.Errorf("%.30s (%d bytes) gave %v, want %s", value, len(value), err, blames[i])
			}
		}
	}
}

func TestMistakes(t *testing.T) {
	_, err := airflow.New(airflow.Config{URL: "http://u:hunter2@localhost/api/v2/", Password: "hunter2"})
	sinktest.WantMistake(t, err, "no user", "leave out /api/v2", "username: ", "password: ", "dag: give exactly one")
	for _, dag := range []string{"..", "a/b", "a?b", strings.Repeat("a", 251)} {
		_, err = airflow.New(airflow.Config{URL: "http://localhost", Token: "Bearer hunter2", DAG: dag})
		sinktest.WantMistake(t, err, "is not a DAG's ID", "token: ")
	}
}
