// Package metrics exposes the daemon's work to Prometheus. No label names a trigger, so the number of series does not
// grow with theirs.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
	"github.com/triggerd/triggerd/triggers"
)

// Metrics is one daemon's registry. It is safe for concurrent use.
type Metrics struct {
	registry *prometheus.Registry

	received, settled, advanceErrors *prometheus.CounterVec
	events, deadLetters              *prometheus.CounterVec
	duplicates                       prometheus.Counter
	advanceSeconds                   *prometheus.HistogramVec
	commitSeconds                    prometheus.Histogram
}

var actions = [...]producer.Action{producer.Redeliver, producer.Commit, producer.DeadLetter}

// New returns metrics that start at zero for each of the streams. The functions are called on every scrape.
func New(streams []string, status func() triggers.Status, sinks func() []sink.Status, tasks *task.Pool) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		statusCollector(status), sinkCollector(sinks), poolCollector{tasks})

	factory := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	latency := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.00025, 2, 18)}
	}
	m := &Metrics{
		registry: registry,
		received: counter("triggerd_messages_received_total", "Messages read, redeliveries included.", "stream"),
		settled: counter("triggerd_messages_settled_total",
			"Messages that every trigger has finished with, by outcome.", "stream", "outcome"),
		advanceErrors: counter("triggerd_advance_errors_total", "Failed attempts to acknowledge the broker.", "stream"),
		events:        counter("triggerd_events_stored_total", "Events stored for the first time.", "stream"),
		deadLetters:   counter("triggerd_dead_letters_stored_total", "Dead letters stored for the first time.", "stream"),
		duplicates:    counter("triggerd_duplicates_total", "Rows dropped as already stored.").WithLabelValues(),
		advanceSeconds: factory.NewHistogramVec(
			latency("triggerd_advance_duration_seconds", "Time to acknowledge one batch."), []string{"stream"}),
		commitSeconds: factory.NewHistogram(latency("triggerd_store_duration_seconds", "Time to store one batch.")),
	}
	for _, stream := range streams {
		for _, perStream := range []*prometheus.CounterVec{m.received, m.advanceErrors, m.events, m.deadLetters} {
			perStream.WithLabelValues(stream)
		}
		for _, action := range actions {
			m.settled.WithLabelValues(stream, action.String())
		}
	}
	return m
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// OnPoll is for broker.Options.
func (m *Metrics) OnPoll(stream string, messages int) {
	m.received.WithLabelValues(stream).Add(float64(messages))
}

// OnAdvance is for broker.Options.
func (m *Metrics) OnAdvance(stream string, batch []producer.Settled, took time.Duration, err error) {
	m.advanceSeconds.WithLabelValues(stream).Observe(took.Seconds())
	if err != nil {
		m.advanceErrors.WithLabelValues(stream).Inc()
		return
	}
	var counts [len(actions)]int
	for i := range batch {
		counts[producer.FailureFirst.Decide(batch[i].Outcome)]++
	}
	for _, action := range actions {
		if counts[action] > 0 {
			m.settled.WithLabelValues(stream, action.String()).Add(float64(counts[action]))
		}
	}
}

// OnCommit is for triggers.Config.
func (m *Metrics) OnCommit(commit persist.Commit) {
	m.commitSeconds.Observe(commit.Took.Seconds())
	m.duplicates.Add(float64(commit.Duplicates))
	countByStream(m.events, commit.Batch.Events, func(e *persist.Event) string { return e.Stream })
	countByStream(m.deadLetters, commit.Batch.DeadLetters, func(d *persist.DeadLetter) string { return d.Stream })
}

// countByStream looks a series up once for each run of rows from one stream.
func countByStream[Row any](counter *prometheus.CounterVec, rows []Row, streamOf func(*Row) string) {
	for start, end := 0, 0; start < len(rows); start = end {
		stream := streamOf(&rows[start])
		for end < len(rows) && streamOf(&rows[end]) == stream {
			end++
		}
		counter.WithLabelValues(stream).Add(float64(end - start))
	}
}
