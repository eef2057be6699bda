package metrics_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/metrics"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir) //nolint:errcheck // a temporary folder
	store := must(sqlite.Open(ctx, filepath.Join(dir, "triggerd.db"), sqlite.Options{}))
	defer store.Close() //nolint:errcheck // the run is over
	queue := memory.NewQueue(memory.Options{})
	config := triggers.Config{Store: store, Logger: slog.New(slog.DiscardHandler), Streams: map[string]triggers.Stream{
		"orders": {Open: queue.Open, Triggers: map[string]triggers.Trigger{"all": must(match.New(match.Config{}))}},
	}}
	registry := prometheus.NewRegistry()

	collector := metrics.NewCollector(metrics.Options{})
	registry.MustRegister(collector)

	collector.InstrumentRunner(&config)
	runner, err := triggers.NewRunner(config)
	if err != nil {
		panic(err)
	}
	defer collector.WatchRunner(runner)()

	if err := queue.Publish(ctx, &producer.Message{Body: []byte(`{"amount": 7}`)}); err != nil {
		panic(err)
	}
	if err := runner.Drain(ctx); err != nil {
		panic(err)
	}
	for _, family := range must(registry.Gather()) {
		if family.GetName() == "triggerd_events_stored_total" {
			fmt.Println(family.GetName(), family.GetMetric()[0].GetCounter().GetValue())
		}
	}
	// Output: triggerd_events_stored_total 1
}
