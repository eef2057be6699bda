// Package metrics is the daemon's Prometheus registry: the library's metrics, and those that only a daemon has.
package metrics

import (
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	library "github.com/triggerd/triggerd/metrics"
)

// Metrics is one daemon's registry. It is safe for concurrent use.
type Metrics struct {
	// Library has the metrics of the runners and dispatchers.
	Library *library.Collector

	registry       *prometheus.Registry
	fenced, lapses prometheus.Counter

	mu      sync.Mutex
	streams map[string]bool // whether each that has had series is still configured
}

// New returns a registry that calls figures at every scrape. namesTrigger chooses the triggers that get series of their
// own.
func New(figures func() Figures, namesTrigger func(name string) bool) *Metrics {
	// The daemon counts triggers itself, to include those that are invalid or run on other nodes.
	m := &Metrics{Library: library.NewCollector(library.Options{OmitTriggerCounts: true, NamesTrigger: namesTrigger})}
	m.registry, m.streams = prometheus.NewRegistry(), map[string]bool{}
	m.registry.MustRegister(
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		m.Library,
		figureCollector(figures))
	counter := func(name, help string) prometheus.Counter {
		return promauto.With(m.registry).NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	m.fenced = counter("triggerd_cluster_fenced_writes_total", "Writes refused for a lost lease.")
	m.lapses = counter("triggerd_cluster_lapses_total", "Times this node was silent too long.")
	return m
}

// WatchLog reports what dropped returns. It is nil for a log that drops nothing.
func (m *Metrics) WatchLog(dropped func() int64) {
	if dropped == nil {
		dropped = func() int64 { return 0 }
	}
	promauto.With(m.registry).NewCounterFunc(prometheus.CounterOpts{
		Name: "triggerd_log_dropped_lines_total", Help: "Log lines dropped because their reader had stalled or gone.",
	}, func() float64 { return float64(dropped()) })
}

// OnFenced counts a write that was refused.
func (m *Metrics) OnFenced() { m.fenced.Inc() }

// OnLapse counts a time that the node did not renew its membership soon enough.
func (m *Metrics) OnLapse() { m.lapses.Inc() }

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	handler := promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.forgetRemovedStreams()
		handler.ServeHTTP(w, r)
	})
}

// SetStreams names the configured streams. Their counters start at zero, and any others' are no longer exported.
func (m *Metrics) SetStreams(names []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for name := range m.streams {
		m.streams[name] = false
	}
	for _, name := range names {
		m.streams[name] = true
		m.Library.AddStream(name)
	}
}

// forgetRemovedStreams runs at each scrape, since a stream that is finishing brings its counters back.
func (m *Metrics) forgetRemovedStreams() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for name, configured := range m.streams {
		if !configured {
			m.Library.ForgetStream(name)
		}
	}
}
