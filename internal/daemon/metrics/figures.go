package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// Figures are a node's state at the moment of a scrape.
type Figures struct {
	// Runners, Sinks and Stalled are of what this node runs.
	Runners triggers.Status
	Sinks   []sink.Status
	Stalled map[Subject]bool
	Tasks   report.Tasks

	Triggers     report.TriggerCounts
	StateKeys    int
	StateFullest float64
	DeadLetters  int64
	ReloadFailed bool

	Nodes, Leases, Unowned, Disagreements int
}

// A Subject is a stream or a sink.
type Subject struct{ Stream, Sink string }

var triggerStates = []report.State{
	report.Active, report.Pending, report.Paused, report.Quarantined, report.Restarting, report.Stalled,
	report.CatchingUp, report.Invalid,
}

// A collector turns figures into metrics.
type collector func() Figures

// Describe sends nothing, as the streams and sinks are not fixed.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	f, node := c(), series{out: out}
	node.gauge("store_up", "Whether the store is taking writes.", flag(f.Runners.StoreErr == nil))
	node.gauge("dead_letters", "Dead letters in the store.", float64(f.DeadLetters))
	node.gauge("parked_messages", "Messages that wait in the store for a trigger.", float64(f.Triggers.Parked))
	node.gauge("state_keys", "Keys that have state, over all triggers.", float64(f.StateKeys))
	node.gauge("state_fullest_ratio", "Use of the nearest key limit.", f.StateFullest)
	node.gauge("reload_failed", "Whether the last reload of the file was refused.", flag(f.ReloadFailed))
	node.gauge("task_pool_size", "The most programs that run at once.", float64(f.Tasks.Size))
	node.gauge("task_pool_running", "Programs that are running.", float64(f.Tasks.Running))
	node.gauge("task_pool_waiting", "Tasks that wait for room in the pool.", float64(f.Tasks.Waiting))
	node.gauge("cluster_nodes", "Live nodes.", float64(f.Nodes))
	node.gauge("cluster_leases", "Leases that this node holds.", float64(f.Leases))
	node.gauge("cluster_unowned", "Streams, sinks and groups of schedules that need an owner.", float64(f.Unowned))
	node.gauge("cluster_disagreements", "Streams for which nodes have different triggers.", float64(f.Disagreements))
	for _, state := range triggerStates {
		node.with("state", string(state)).gauge("triggers", "Triggers, by state.", float64(f.Triggers.ByState[state]))
	}
	for _, s := range f.Runners.Streams {
		node.with("stream", s.Name).stream(s, f.Stalled[Subject{Stream: s.Name}])
	}
	for _, s := range f.Sinks {
		node.with("sink", s.Name).sink(s, f.Stalled[Subject{Sink: s.Name}])
	}
}

// series sends metrics that share some labels.
type series struct {
	out            chan<- prometheus.Metric
	labels, values []string
}

func (s series) with(label, value string) series {
	return series{s.out, append([]string{label}, s.labels...), append([]string{value}, s.values...)}
}

func (s series) send(kind prometheus.ValueType, name, help string, value float64) {
	s.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("triggerd_"+name, help, s.labels, nil), kind, value,
		s.values...)
}

func (s series) gauge(name, help string, value float64) {
	s.send(prometheus.GaugeValue, name, help, value)
}

func (s series) stream(status triggers.StreamStatus, stalled bool) {
	s.gauge("stream_up", "Whether the stream is being read.", flag(status.Err == nil))
	s.gauge("stream_stalled", "Whether the stream has work and makes no progress.", flag(stalled))
	s.gauge("stream_problems", "Problems that the stream reports while it is being read.",
		float64(len(status.Diagnosis.Problems)))
	s.gauge("stream_warnings", "Warnings about the stream.", float64(len(status.Diagnosis.Warnings)))
	s.gauge("outstanding_messages", "Messages read and not yet acknowledged.", float64(status.Outstanding))
	s.gauge("outstanding_bytes", "Size of the outstanding messages.", float64(status.OutstandingBytes))
	s.gauge("lag_seconds", "Age of the oldest message not yet acknowledged.", status.LagAge.Seconds())
	if status.LagMessages >= 0 {
		s.gauge("lag_messages", "Messages not yet acknowledged, where the broker can tell.", float64(status.LagMessages))
	}
}

func (s series) sink(status sink.Status, stalled bool) {
	quarantined := status.Hold != nil && status.Hold.Quarantined
	s.gauge("sink_up", "Whether the sink is getting anywhere.", flag(status.Err == nil))
	s.gauge("sink_stalled", "Whether the sink has work and makes no progress.", flag(stalled))
	s.gauge("sink_problems", "Problems that the sink reports beside its state.", float64(len(status.Diagnosis.Problems)))
	s.gauge("sink_warnings", "Warnings about the sink.", float64(len(status.Diagnosis.Warnings)))
	s.gauge("sink_paused", "Whether the sink is paused.", flag(status.Hold != nil && !quarantined))
	s.gauge("sink_quarantined", "Whether the sink is quarantined.", flag(quarantined))
	s.gauge("sink_lag_events", "Events that the sink has yet to finish.", float64(status.LagEvents))
	s.gauge("sink_lag_seconds", "Age of the oldest event that the sink has yet to finish.", status.LagAge.Seconds())
	s.gauge("sink_busy", "Deliveries under way.", float64(status.Busy))
	s.gauge("sink_concurrency", "The most deliveries at once.", float64(status.Concurrency))
	s.send(prometheus.CounterValue, "sink_retries_total", "Failed attempts at an event that were followed by another.",
		float64(status.Retries))
	for outcome, count := range map[string]int64{
		"delivered": status.Delivered, "dead_letter": status.DeadLetters, "skipped": status.Skipped,
	} {
		s.with("outcome", outcome).send(prometheus.CounterValue, "sink_events_total", "Events finished with, by outcome.",
			float64(count))
	}
}

func flag(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
