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
)

// Metrics is one daemon's registry. It is safe for concurrent use.
type Metrics struct {
	registry *prometheus.Registry

	received, settled, advanceErrors *prometheus.CounterVec
	events, deadLetters, crashes     *prometheus.CounterVec
	duplicates, fenced, lapses       prometheus.Counter
	advanceSeconds                   *prometheus.HistogramVec
	commitSeconds                    prometheus.Histogram
}

var actions = [...]producer.Action{producer.Redeliver, producer.Commit, producer.DeadLetter}

// New returns metrics of no stream yet. figures is called on every scrape.
func New(figures func() Figures) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		collector(figures))

	factory := promauto.With(registry)
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	latency := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.00025, 2, 18)}
	}
	return &Metrics{
		registry: registry,
		received: counter("triggerd_messages_received_total", "Messages read, redeliveries included.", "stream"),
		settled: counter("triggerd_messages_settled_total",
			"Messages that every trigger has finished with, by outcome.", "stream", "outcome"),
		advanceErrors: counter("triggerd_advance_errors_total", "Failed attempts to acknowledge the broker.", "stream"),
		events:        counter("triggerd_events_stored_total", "Events stored for the first time.", "stream"),
		deadLetters:   counter("triggerd_dead_letters_stored_total", "Dead letters stored for the first time.", "stream"),
		duplicates:    counter("triggerd_duplicates_total", "Rows dropped as already stored.").WithLabelValues(),
		crashes:       counter("triggerd_trigger_crashes_total", "Calls for a message that failed.", "stream"),
		fenced:        counter("triggerd_cluster_fenced_writes_total", "Writes refused for a lost lease.").WithLabelValues(),
		lapses:        counter("triggerd_cluster_lapses_total", "Times this node was silent too long.").WithLabelValues(),
		advanceSeconds: factory.NewHistogramVec(
			latency("triggerd_advance_duration_seconds", "Time to acknowledge one batch."), []string{"stream"}),
		commitSeconds: factory.NewHistogram(latency("triggerd_store_duration_seconds", "Time to store one batch.")),
	}
}

// AddStream starts a stream's counters at zero, unless it has them.
func (m *Metrics) AddStream(stream string) {
	for _, perStream := range []*prometheus.CounterVec{m.received, m.advanceErrors, m.events, m.deadLetters, m.crashes} {
		perStream.WithLabelValues(stream)
	}
	for _, action := range actions {
		m.settled.WithLabelValues(stream, action.String())
	}
}

// OnCrash counts a trigger's failure with a message of the stream.
func (m *Metrics) OnCrash(stream string) { m.crashes.WithLabelValues(stream).Inc() }

// OnFenced counts a write that was refused.
func (m *Metrics) OnFenced() { m.fenced.Inc() }

// OnLapse counts the end of a node's life by silence.
func (m *Metrics) OnLapse() { m.lapses.Inc() }

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// OnPoll counts a polled batch.
func (m *Metrics) OnPoll(stream string, messages int) {
	m.received.WithLabelValues(stream).Add(float64(messages))
}

// OnAdvance counts an advance, and returns how many messages it acknowledged.
func (m *Metrics) OnAdvance(stream string, batch []producer.Settled, took time.Duration, err error) int64 {
	m.advanceSeconds.WithLabelValues(stream).Observe(took.Seconds())
	if err != nil {
		m.advanceErrors.WithLabelValues(stream).Inc()
		return 0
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
	return int64(len(batch) - counts[producer.Redeliver])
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
