package airflow_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink/airflow"
)

// checkLogicalDate takes a DAG that has a param named id.
func checkLogicalDate(t *testing.T, addr, dag string, date time.Time) {
	t.Helper()
	s := open(t, addr, airflow.Config{DAG: dag, LogicalDate: func(persist.Event) (time.Time, error) { return date, nil }})
	events := sinktest.Events(2)
	must(t, deliver(t, s, events[0], events[0]))
	want(t, deliver(t, s, events[1]), "permanent", "another run of "+dag+" has the logical date")
	awaitDiagnosis(t, s, "replace these params of "+dag+": id. Set data")
}

func TestATakenLogicalDateIsNotMistakenForARepeat(t *testing.T) {
	server := start(t)
	server.With(func(s *state) { s.DAGs["report"] = airflowtest.DAG{Param: "id"} })
	checkLogicalDate(t, server.Addr, "report", time.Now())
	server.With(func(s *state) {
		if len(s.Runs) != 1 {
			t.Errorf("there are %d runs", len(s.Runs))
		}
	})
}

func TestTheDefaultConfReplacesOnlyParamsThatHaveNoValue(t *testing.T) {
	server := start(t)
	server.With(func(s *state) { s.DAGs["report"] = airflowtest.DAG{Param: "id", Needs: "trigger"} })
	must(t, deliver(t, open(t, server.Addr, airflow.Config{DAG: "report"}), sinktest.Events(1)...))
	server.With(func(s *state) {
		var conf map[string]json.RawMessage
		must(t, json.Unmarshal(s.Runs[0].Conf, &conf))
		if conf["id"] != nil || conf["trigger"] == nil || conf["data"] == nil {
			t.Errorf("the conf is %s", s.Runs[0].Conf)
		}
	})
}

func TestRealTaskIsGivenTheLogicalDate(t *testing.T) {
	server := airflowtest.Shared(t)
	date := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC).AddDate(0, 0, len(server.Runs(t, "record_date")))
	checkLogicalDate(t, server.Addr, "record_date", date)
	readertest.Eventually(t, func() error {
		recorded := server.Recorded(t, "record_date")
		isDate := func(ds json.RawMessage) bool { return string(ds) == date.Format(`"2006-01-02"`) }
		if !slices.ContainsFunc(recorded, isDate) {
			return fmt.Errorf("{{ ds }} has been %s", recorded)
		}
		return nil
	})
}

func TestAnAssetIsFoundAsItsDAGSpellsIt(t *testing.T) {
	stored := []string{
		"s3://bucket/in", "s3://bucket/", "s3://bucket/in/more", "http://h/p?a=1&b=x+y", "postgres://db:5432/d/s/t",
		"sftp://h/p", "sftp://ann@h/p", "x-own://a", "x-own://a/", "plain", "plain/",
	}
	server := start(t)
	server.With(func(s *state) {
		for i, uri := range stored {
			s.Assets = append(s.Assets, airflowtest.Asset{ID: 100 + i, Name: uri, URI: uri})
		}
	})
	for given, want := range map[string]string{
		"s3://bucket/in/": "s3://bucket/in", "S3://bucket/in//#top": "s3://bucket/in", "s3://bucket": "s3://bucket/",
		"http://h/p/?b=x%20y&a=1&c=": "http://h/p?a=1&b=x+y", "postgresql://db/d/s/t": "postgres://db:5432/d/s/t",
		"sftp://ann:hunter2@h/p": "sftp://h/p", "sftp://ann@h/p/": "sftp://ann@h/p",
		"x-own://a/": "x-own://a/", "plain/": "plain/",
	} {
		must(t, deliver(t, open(t, server.Addr, airflow.Config{AssetURI: given}), sinktest.Events(1)...))
		server.With(func(s *state) {
			if got := stored[s.Events[len(s.Events)-1].AssetID-100]; got != want {
				t.Errorf("%s went to %s, want %s", given, got, want)
			}
		})
	}
	err := deliver(t, open(t, server.Addr, airflow.Config{AssetURI: "s3://u:hunter2@bucket/IN/"}), sinktest.Events(1)...)
	want(t, err, "unavailable", `"s3://bucket/IN/" at `+server.Addr)
}

func TestRealAssetIsFoundAsItsDAGSpellsIt(t *testing.T) {
	server := airflowtest.Shared(t)
	before := len(server.Events(t, "folder"))
	s := open(t, server.Addr, airflow.Config{AssetURI: "TEST://bucket/in/?b=2&a=1#top"})
	must(t, deliver(t, s, sinktest.Event("", "1")))
	if got := len(server.Events(t, "folder")); got != before+1 {
		t.Errorf("the asset went from %d events to %d", before, got)
	}
}
