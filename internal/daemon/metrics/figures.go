package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/internal/daemon/report"
)

// Figures are what a node knows at a scrape, beyond the state of its runners and dispatchers.
type Figures struct {
	// StreamStalled and SinkStalled have an entry for each that this node runs.
	StreamStalled, SinkStalled map[string]bool

	Tasks        report.Tasks
	Triggers     report.TriggerCounts
	DeadLetters  int64
	ReloadFailed bool
	// StoreDown leaves out the figures that are read from the store, since they are not known.
	StoreDown bool

	Nodes, SilentNodes, Leases, Unowned, Disagreements int
}

var triggerStates = []report.State{
	report.Active, report.Pending, report.Paused, report.Quarantined, report.Restarting, report.Stalled,
	report.CatchingUp, report.Invalid, report.Disabled,
}

// A figureCollector turns figures into metrics.
type figureCollector func() Figures

// Describe sends nothing, which registers the collector as unchecked.
func (figureCollector) Describe(chan<- *prometheus.Desc) {}

func (c figureCollector) Collect(out chan<- prometheus.Metric) {
	f := c()
	gauge := func(name, help string, value int64, labels prometheus.Labels) {
		desc := prometheus.NewDesc("triggerd_"+name, help, nil, labels)
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value))
	}
	gauge("reload_failed", "Whether the last reload of the file was refused.", flag(f.ReloadFailed), nil)
	gauge("task_pool_size", "The most programs that run at once.", int64(f.Tasks.Size), nil)
	gauge("task_pool_running", "Programs that are running.", int64(f.Tasks.Running), nil)
	gauge("task_pool_waiting", "Tasks that wait for room in the pool.", int64(f.Tasks.Waiting), nil)
	gauge("cluster_leases", "Leases that this node holds.", int64(f.Leases), nil)
	if !f.StoreDown {
		gauge("dead_letters", "Dead letters in the store.", f.DeadLetters, nil)
		gauge("parked_messages", "Messages that wait in the store for a trigger.", f.Triggers.Parked, nil)
		gauge("cluster_nodes", "Live nodes.", int64(f.Nodes), nil)
		gauge("cluster_silent_nodes", "Live nodes that have stopped renewing their leases.", int64(f.SilentNodes), nil)
		gauge("cluster_unowned", "Streams, sinks and groups of schedules that need an owner.", int64(f.Unowned), nil)
		gauge("cluster_disagreements", "Streams for which nodes have different triggers.", int64(f.Disagreements), nil)
	}
	for _, state := range triggerStates {
		gauge("triggers", "Triggers, by state.", int64(f.Triggers.ByState[state]), prometheus.Labels{"state": string(state)})
	}
	for name, stalled := range f.StreamStalled {
		gauge("stream_stalled", "Whether the stream has work and makes no progress.", flag(stalled),
			prometheus.Labels{"stream": name})
	}
	for name, stalled := range f.SinkStalled {
		gauge("sink_stalled", "Whether the sink has work and makes no progress.", flag(stalled),
			prometheus.Labels{"sink": name})
	}
}

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
