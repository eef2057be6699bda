package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

var (
	sinkUp         = sinkDesc("triggerd_sink_up", "Whether the sink is getting anywhere.")
	sinkLagEvents  = sinkDesc("triggerd_sink_lag_events", "Events that the sink has yet to finish.")
	sinkLagSeconds = sinkDesc("triggerd_sink_lag_seconds", "Age of the oldest event that the sink has yet to finish.")
	sinkEvents     = sinkDesc("triggerd_sink_events_total", "Events finished with, by outcome.", "outcome")
	sinkRetries    = sinkDesc("triggerd_sink_retries_total", "Failed attempts at an event that were followed by another.")
	sinkBusy       = sinkDesc("triggerd_sink_busy", "Deliveries under way.")
	sinkLimit      = sinkDesc("triggerd_sink_concurrency", "The most deliveries at once.")

	poolSize    = prometheus.NewDesc("triggerd_task_pool_size", "The most programs that run at once.", nil, nil)
	poolRunning = prometheus.NewDesc("triggerd_task_pool_running", "Programs that are running.", nil, nil)
	poolWaiting = prometheus.NewDesc("triggerd_task_pool_waiting", "Tasks that wait for room in the pool.", nil, nil)
)

func sinkDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, append([]string{"sink"}, labels...), nil)
}

// A sinkCollector turns a dispatcher's status into metrics at the moment of a scrape.
type sinkCollector func() []sink.Status

// Describe sends nothing, as the set of sinks is not fixed.
func (sinkCollector) Describe(chan<- *prometheus.Desc) {}

func (c sinkCollector) Collect(out chan<- prometheus.Metric) {
	for _, s := range c() {
		for desc, value := range map[*prometheus.Desc]float64{
			sinkUp: up(s.Err), sinkLagEvents: float64(s.LagEvents), sinkLagSeconds: s.LagAge.Seconds(),
			sinkBusy: float64(s.Busy), sinkLimit: float64(s.Concurrency),
		} {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, s.Name)
		}
		for outcome, count := range map[string]int64{
			"delivered": s.Delivered, "dead_letter": s.DeadLetters, "skipped": s.Skipped,
		} {
			out <- prometheus.MustNewConstMetric(sinkEvents, prometheus.CounterValue, float64(count), s.Name, outcome)
		}
		out <- prometheus.MustNewConstMetric(sinkRetries, prometheus.CounterValue, float64(s.Retries), s.Name)
	}
}

type poolCollector struct{ *task.Pool }

func (c poolCollector) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, out) }

func (c poolCollector) Collect(out chan<- prometheus.Metric) {
	use := c.Use()
	for desc, value := range map[*prometheus.Desc]int{
		poolSize: use.Size, poolRunning: use.Running, poolWaiting: use.Waiting,
	} {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value))
	}
}
