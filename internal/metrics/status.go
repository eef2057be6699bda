package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/triggers"
)

var (
	storeUp          = prometheus.NewDesc("triggerd_store_up", "Whether the store is taking writes.", nil, nil)
	stateKeys        = prometheus.NewDesc("triggerd_state_keys", "Keys that have state, over all triggers.", nil, nil)
	stateFullest     = prometheus.NewDesc("triggerd_state_fullest_ratio", "Use of the nearest key limit.", nil, nil)
	streamUp         = streamGauge("triggerd_stream_up", "Whether the stream is being read.")
	outstanding      = streamGauge("triggerd_outstanding_messages", "Messages read and not yet acknowledged.")
	outstandingBytes = streamGauge("triggerd_outstanding_bytes", "Size of the outstanding messages.")
	lagMessages      = streamGauge("triggerd_lag_messages", "Messages not yet acknowledged, where the broker can tell.")
	lagSeconds       = streamGauge("triggerd_lag_seconds", "Age of the oldest message not yet acknowledged.")
)

func streamGauge(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"stream"}, nil)
}

// A statusCollector turns a runner's status into gauges at the moment of a scrape.
type statusCollector func() triggers.Status

// Describe sends nothing, as the set of streams is not fixed.
func (statusCollector) Describe(chan<- *prometheus.Desc) {}

func (c statusCollector) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	status := c()
	gauge(storeUp, up(status.StoreErr))
	var keys, fullest float64
	for _, s := range status.States {
		keys, fullest = keys+float64(s.Keys), max(fullest, float64(s.Keys)/float64(s.MaxKeys))
	}
	gauge(stateKeys, keys)
	gauge(stateFullest, fullest)
	for _, s := range status.Streams {
		gauge(streamUp, up(s.Err), s.Name)
		gauge(outstanding, float64(s.Outstanding), s.Name)
		gauge(outstandingBytes, float64(s.OutstandingBytes), s.Name)
		gauge(lagSeconds, s.LagAge.Seconds(), s.Name)
		if s.LagMessages >= 0 {
			gauge(lagMessages, float64(s.LagMessages), s.Name)
		}
	}
}

func up(err error) float64 {
	if err != nil {
		return 0
	}
	return 1
}
