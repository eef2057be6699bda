package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// counters are the metrics that the hooks keep. The hooks run on the busiest goroutines, so each looks a series up once
// for a batch and not once for a message.
type counters struct {
	received, settled, advanceErrors *prometheus.CounterVec
	events, deadLetters, crashes     *prometheus.CounterVec
	emptySplits                      *prometheus.CounterVec
	duplicates                       prometheus.Counter
	advanceSeconds                   *prometheus.HistogramVec
	commitSeconds                    prometheus.Histogram
}

var actions = [...]producer.Action{producer.Redeliver, producer.Commit, producer.DeadLetter}

func newCounters() *counters {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	latency := func(name, help string) prometheus.HistogramOpts {
		return prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.00025, 2, 18)}
	}
	return &counters{
		received: counter("triggerd_messages_received_total", "Messages read, redeliveries included.", "stream"),
		settled: counter("triggerd_messages_settled_total",
			"Messages that every trigger has finished with, by outcome.", "stream", "outcome"),
		advanceErrors: counter("triggerd_advance_errors_total", "Failed attempts to acknowledge the broker.", "stream"),
		events:        counter("triggerd_events_stored_total", "Events stored for the first time.", "stream"),
		deadLetters:   counter("triggerd_dead_letters_stored_total", "Dead letters stored for the first time.", "stream"),
		emptySplits:   counter("triggerd_empty_splits_total", "Messages that were split into no parts.", "stream"),
		duplicates:    counter("triggerd_duplicates_total", "Rows dropped as already stored.").WithLabelValues(),
		crashes:       counter("triggerd_trigger_crashes_total", "Calls for a message that failed.", "stream"),
		advanceSeconds: prometheus.NewHistogramVec(
			latency("triggerd_advance_duration_seconds", "Time to acknowledge one batch."), []string{"stream"}),
		commitSeconds: prometheus.NewHistogram(latency("triggerd_store_duration_seconds", "Time to store one batch.")),
	}
}

// byStream returns the counters whose only label is the stream.
func (c *counters) byStream() []*prometheus.CounterVec {
	return []*prometheus.CounterVec{c.received, c.advanceErrors, c.events, c.deadLetters, c.crashes, c.emptySplits}
}

func (c *counters) all() []prometheus.Collector {
	all := []prometheus.Collector{c.settled, c.duplicates, c.advanceSeconds, c.commitSeconds}
	for _, counter := range c.byStream() {
		all = append(all, counter)
	}
	return all
}

func (c *counters) describe(out chan<- *prometheus.Desc) {
	for _, metric := range c.all() {
		metric.Describe(out)
	}
}

func (c *counters) collect(out chan<- prometheus.Metric) {
	for _, metric := range c.all() {
		metric.Collect(out)
	}
}

// addStream starts a stream's counters at zero, unless it has them.
func (c *counters) addStream(stream string) {
	stream = label(stream)
	for _, counter := range c.byStream() {
		counter.WithLabelValues(stream)
	}
	for _, action := range actions {
		c.settled.WithLabelValues(stream, action.String())
	}
}

func (c *counters) forgetStream(stream string) {
	labels := prometheus.Labels{"stream": label(stream)}
	for _, counter := range c.byStream() {
		counter.DeletePartialMatch(labels)
	}
	c.settled.DeletePartialMatch(labels)
	c.advanceSeconds.DeletePartialMatch(labels)
}

func (c *counters) onPoll(poll broker.Poll) {
	c.received.WithLabelValues(label(poll.Key)).Add(float64(poll.Messages))
}

func (c *counters) onAdvance(advance broker.Advance) {
	stream := label(advance.Key)
	c.advanceSeconds.WithLabelValues(stream).Observe(advance.Took.Seconds())
	if advance.Err != nil {
		c.advanceErrors.WithLabelValues(stream).Inc()
		return
	}
	if advance.Empty > 0 {
		c.emptySplits.WithLabelValues(stream).Add(float64(advance.Empty))
	}
	var counts [len(actions)]int
	for i := range advance.Batch {
		counts[producer.FailureFirst.Decide(advance.Batch[i].Outcome)]++
	}
	for _, action := range actions {
		if counts[action] > 0 {
			c.settled.WithLabelValues(stream, action.String()).Add(float64(counts[action]))
		}
	}
}

func (c *counters) onHandling(h triggers.Handling) {
	if h.Result == triggers.Crashed {
		c.crashes.WithLabelValues(label(h.Stream)).Inc()
	}
}

func (c *counters) onCommit(commit persist.Commit) {
	c.commitSeconds.Observe(commit.Took.Seconds())
	c.duplicates.Add(float64(commit.Duplicates))
	countByStream(c.events, commit.Batch.Events, func(e *persist.Event) string { return e.Stream })
	countByStream(c.deadLetters, commit.Batch.DeadLetters, func(d *persist.DeadLetter) string { return d.Stream })
}

// countByStream looks a series up once for each run of rows from one stream.
func countByStream[Row any](counter *prometheus.CounterVec, rows []Row, streamOf func(*Row) string) {
	for start, end := 0, 0; start < len(rows); start = end {
		stream := streamOf(&rows[start])
		for end < len(rows) && streamOf(&rows[end]) == stream {
			end++
		}
		counter.WithLabelValues(label(stream)).Add(float64(end - start))
	}
}

// label makes a name fit to be a label's value. Prometheus panics at one that is not UTF-8, and a program may give its
// streams and sinks any names.
func label(name string) string { return strings.ToValidUTF8(name, "\uFFFD") }
