package airflow_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/airflow"
)

func inSlot(t *testing.T, server *airflowtest.Real, slot airflowtest.Slot) (records []sinktest.Record) {
	t.Helper()
	for _, run := range server.Runs(t, slot.Name) {
		records = append(records, sinktest.Parse(t, run.Conf))
	}
	for _, event := range server.Events(t, slot.Name) {
		extra, _ := json.Marshal(event.Extra)
		records = append(records, sinktest.Parse(t, extra))
	}
	return records
}

// recorded waits until the tasks of a DAG have been given a number of events, beside those that they had before.
func recorded(t *testing.T, server *airflowtest.Real, dag string, before []json.RawMessage, count int) (
	records []sinktest.Record,
) {
	t.Helper()
	known := map[string]bool{}
	for _, object := range before {
		known[string(object)] = true
	}
	for deadline := time.Now().Add(3 * sinktest.Patience); len(records) < count && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
		records = nil
		for _, object := range server.Recorded(t, dag) {
			if !known[string(object)] {
				records = append(records, sinktest.Parse(t, object))
			}
		}
	}
	return records
}

func TestRealConformance(t *testing.T) {
	server := airflowtest.Shared(t)
	for name, configure := range map[string]func(airflowtest.Slot) airflow.Config{
		"dag":   func(slot airflowtest.Slot) airflow.Config { return airflow.Config{DAG: slot.Name} },
		"asset": func(slot airflowtest.Slot) airflow.Config { return airflow.Config{Asset: slot.Name} },
		"uri":   func(slot airflowtest.Slot) airflow.Config { return airflow.Config{AssetURI: slot.URI} },
	} {
		t.Run(name, func(t *testing.T) {
			sinktest.Run(t, func(t *testing.T) sinktest.Destination {
				t.Helper()
				slot, network := server.Slot(t), relay.Start(t, server.Addr)
				return sinktest.Destination{
					Relay: network, RefusesNUL: true, KeepsCopies: name != "dag",
					New:  func() sink.Sink { return open(t, network.Addr, configure(slot)) },
					Read: func() []sinktest.Record { return inSlot(t, server, slot) },
				}
			})
		})
	}
}

func TestRealKillsLoseNothing(t *testing.T) {
	server := airflowtest.Shared(t)
	for _, key := range []string{"dag", "asset"} {
		t.Run(key, func(t *testing.T) {
			slot := server.Slot(t)
			config := fmt.Sprintf("{airflow: {url: %q, username: %s, password: %q, %s: %s}}",
				"http://"+server.Addr+airflowtest.Prefix, airflowtest.Username, airflowtest.Password, key, slot.Name)
			sinktest.RunWithKills(t, config, 45, key == "asset", func() (ids []string) {
				for _, record := range inSlot(t, server, slot) {
					ids = append(ids, record.ID)
				}
				return ids
			})
		})
	}
}

func TestRealTaskIsGivenTheEvent(t *testing.T) {
	server := airflowtest.Shared(t)
	for dag, c := range map[string]airflow.Config{
		"record_conf": {DAG: "record_conf"}, "record_events": {Asset: "recorded"},
	} {
		before, event := server.Recorded(t, dag), sinktest.WithText("$(id) {{ ds }} '; é\n")
		must(t, deliver(t, open(t, server.Addr, c), event))
		sinktest.WantRecords(t, recorded(t, server, dag, before, 1), event)
	}
}

func TestRealRefusalsAndOutages(t *testing.T) {
	server := airflowtest.Shared(t)
	try := func(c airflow.Config, data string) error {
		c.Data = dataOf
		return deliver(t, open(t, server.Addr, c), sinktest.Event("", data))
	}
	want(t, try(airflow.Config{DAG: "needs_order"}, `{"order":"x"}`), "permanent", "param order")
	must(t, try(airflow.Config{DAG: "needs_order"}, `{"order":1}`))
	want(t, try(airflow.Config{DAG: "missing"}, `{}`), "unavailable", "404")
	want(t, try(airflow.Config{Asset: "slot"}, `{}`), "unavailable", "no active asset")
	want(t, try(airflow.Config{DAG: "needs_order", Token: "forged"}, `{}`), "unavailable", "403")
	want(t, try(airflow.Config{DAG: "needs_order", Username: "ann", Password: "wrong"}, `{}`), "unavailable", "401")
}

func TestRealTaskIsGivenValuesAtTheLimits(t *testing.T) {
	server := airflowtest.Shared(t)
	const integers = "18446744073709551615,-9223372036854775808"
	for dag, c := range map[string]struct {
		config airflow.Config
		data   string
	}{
		// The event's own object and the list are two levels.
		"record_conf":   {airflow.Config{DAG: "record_conf"}, "[" + integers + ",1.844e19," + nested(196) + "]"},
		"record_events": {airflow.Config{Asset: "recorded"}, "[" + integers + ",6.022e23," + nested(194) + "]"},
	} {
		before, event := server.Recorded(t, dag), sinktest.Event("", c.data)
		must(t, deliver(t, open(t, server.Addr, c.config), event))
		sinktest.WantRecords(t, recorded(t, server, dag, before, 1), event)
	}
}

// Airflow gives a run the asset events up to the one that queued it. The rest of a burst wait for a later event's run.
func TestRealBurstOfAssetEventsReachesTasksByTheNextEvent(t *testing.T) {
	server := airflowtest.Shared(t)
	s, events := open(t, server.Addr, airflow.Config{Asset: "recorded"}), sinktest.Events(11)
	before := server.Recorded(t, "record_events")
	must(t, deliver(t, s, events[:10]...))
	server.AwaitEmptyQueue(t, "record_events")
	must(t, deliver(t, s, events[10]))
	sinktest.WantRecords(t, recorded(t, server, "record_events", before, len(events)), events...)
}

func TestRealPausedDAGIsAProblem(t *testing.T) {
	server := airflowtest.Shared(t)
	slot := server.Slot(t)
	for dag, c := range map[string]airflow.Config{slot.Name: {DAG: slot.Name}, slot.Follower: {Asset: slot.Name}} {
		server.SetPaused(t, dag, true)
		s := open(t, server.Addr, c)
		must(t, deliver(t, s, sinktest.Event("", "1")))
		awaitDiagnosis(t, s, ": "+dag+"] []")
		server.SetPaused(t, dag, false)
	}
}

func TestRealAssetIsFollowedToANewURI(t *testing.T) {
	server := airflowtest.Shared(t)
	s, events := open(t, server.Addr, airflow.Config{Asset: "moving"}), sinktest.Events(2)
	must(t, deliver(t, s, events[0]))
	server.MoveAsset(t, "test://moving/"+events[1].ID.String())
	must(t, deliver(t, s, events[1]))
	got := server.Events(t, "moving")
	if len(got) != 1 || string(got[0].Extra["id"]) != `"`+events[1].ID.String()+`"` {
		t.Errorf("the new asset has %d events, want only the second", len(got))
	}
}

func TestANamedServerTakesARunAndItsRepeat(t *testing.T) {
	named, err := url.Parse(os.Getenv("TRIGGERD_TEST_AIRFLOW"))
	if err != nil || named.Host == "" {
		t.Skip("TRIGGERD_TEST_AIRFLOW is not of the form https://user:password@host/#dag")
	}
	c := airflow.Config{Username: named.User.Username(), DAG: named.Fragment}
	c.Password, _ = named.User.Password()
	named.User, named.Fragment = nil, ""
	c.URL = named.String()
	event := sinktest.WithText("$(id) '; ../x\n")
	must(t, deliver(t, sinktest.Opened(airflow.New(c))(t), event, event))
}
