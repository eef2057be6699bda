package metrics_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/metrics"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// scrape returns each counter and gauge, by its name and the values of its labels.
func scrape(registry *prometheus.Registry) map[string]float64 {
	values := map[string]float64{}
	for _, family := range must(registry.Gather()) {
		for _, metric := range family.GetMetric() {
			name := []string{strings.TrimPrefix(family.GetName(), "triggerd_")}
			for _, label := range metric.GetLabel() {
				name = append(name, label.GetValue())
			}
			values[strings.Join(name, " ")] = metric.GetCounter().GetValue() + metric.GetGauge().GetValue()
		}
	}
	return values
}

func wantValues(t *testing.T, registry *prometheus.Registry, want map[string]float64) {
	t.Helper()
	got := scrape(registry)
	for name, value := range want {
		if gotValue, exported := got[name]; !exported || gotValue != value {
			t.Errorf("%s is %v, want %v; it is exported: %v", name, gotValue, value, exported)
		}
	}
}

func TestAHostsRegistryFollowsARunner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		collector := metrics.NewCollector(metrics.Options{})
		registry := prometheus.NewPedanticRegistry()
		registry.MustRegister(collector)
		var hostSaw atomic.Int64
		store := new(memstore.Store)
		config := triggers.Config{
			Store: store, Logger: slog.New(slog.DiscardHandler), Attempts: 1,
			OnCommit: func(commit persist.Commit) { hostSaw.Add(int64(len(commit.Batch.Events))) },
		}
		collector.InstrumentRunner(&config)
		runner := must(triggers.NewRunner(config))
		stopWatching := collector.WatchRunner(runner)
		go func() { _ = runner.Run(t.Context()) }()

		queue := memory.NewQueue(memory.Options{})
		fire := triggers.Func(func(_ context.Context, call *triggers.Call) error {
			call.Fire(triggers.Event{})
			return nil
		})
		crash := triggers.Func(func(context.Context, *triggers.Call) error { return errors.New("boom") })
		stream := triggers.Stream{
			Open: queue.Open, Triggers: map[string]triggers.Trigger{"fire": fire, "paused": fire, "crash": crash},
		}
		const name = "not UTF-8: \xff"
		collector.AddStream(name)
		if err := errors.Join(runner.AddStream(name, stream), runner.Pause(t.Context(), "paused")); err != nil {
			t.Fatal(err)
		}
		const s = "not UTF-8: \uFFFD"
		wantValues(t, registry, map[string]float64{"events_stored_total " + s: 0})

		if err := queue.Publish(t.Context(), &producer.Message{Body: []byte("1")}); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		wantValues(t, registry, map[string]float64{
			"store_up": 1, "stream_up " + s: 1, "lag_messages " + s: 0, "messages_received_total " + s: 1,
			"messages_settled_total dead_letter " + s: 1, "events_stored_total " + s: 1, "trigger_crashes_total " + s: 1,
			"dead_letters_stored_total " + s: 1, "parked_messages": 1, "triggers active": 2, "triggers paused": 1,
		})
		if hostSaw.Load() != 1 {
			t.Errorf("the host's own hook saw %d events", hostSaw.Load())
		}

		if err := runner.RemoveStream(t.Context(), name); err != nil {
			t.Fatal(err)
		}
		collector.ForgetStream(name)
		store.SetDown(true)
		time.Sleep(time.Minute)
		wantValues(t, registry, map[string]float64{"store_up": 0})
		stopWatching()
		for series := range scrape(registry) {
			if strings.Contains(series, s) || series == "store_up" {
				t.Errorf("%s is still exported", series)
			}
		}
		if !registry.Unregister(collector) {
			t.Error("the collector could not be unregistered")
		}
	})
}

type sinks []sink.Status

func (s sinks) Status() []sink.Status { return s }

func TestASinkThatTwoDispatchersHaveIsExportedOnce(t *testing.T) {
	collector := metrics.NewCollector(metrics.Options{})
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(collector)
	collector.WatchDispatcher(sinks{{Name: "ops", Delivered: 1}, {Name: "other", Err: errors.New("down")}})
	stop := collector.WatchDispatcher(sinks{{Name: "ops", Delivered: 2}})
	wantValues(t, registry, map[string]float64{"sink_events_total delivered ops": 2, "sink_up other": 0})
	stop()
	wantValues(t, registry, map[string]float64{"sink_events_total delivered ops": 1, "sink_up ops": 1})
}
