package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A snapshot is the state of the watched runners and dispatchers at one scrape.
type snapshot struct {
	hasRunners bool
	storeDown  bool
	streams    map[string]triggers.StreamStatus
	sinks      map[string]sink.Status
	named      map[string]triggers.TriggerStatus

	triggersByState map[string]int
	parked          int64
	keys            int
	fullest         float64
}

// triggerStates are the values of the label "state". The daemon uses the same words.
var triggerStates = []string{"active", "paused", "quarantined", "restarting", "stalled", "catching_up"}

func stateOf(t triggers.TriggerStatus) string {
	switch t.Phase {
	case triggers.Held:
		if t.Hold != nil && t.Hold.Quarantined {
			return "quarantined"
		}
		return "paused"
	case triggers.Restarting:
		return "restarting"
	case triggers.Stuck:
		return "stalled"
	case triggers.CatchingUp:
		return "catching_up"
	case triggers.Live:
	}
	return "active"
}

func takeSnapshot(runners []Runner, dispatchers []Dispatcher, options Options) *snapshot {
	s := &snapshot{
		hasRunners: len(runners) > 0, triggersByState: map[string]int{}, named: map[string]triggers.TriggerStatus{},
		streams: map[string]triggers.StreamStatus{}, sinks: map[string]sink.Status{},
	}
	for _, runner := range runners {
		status := runner.Status()
		s.storeDown = s.storeDown || status.StoreErr != nil
		for _, stream := range status.Streams {
			s.streams[label(stream.Name)] = stream
		}
		for t := range runner.Triggers() {
			s.addTrigger(t)
			if options.NamesTrigger != nil && options.NamesTrigger(t.Name) {
				s.named[label(t.Name)] = t
			}
		}
	}
	for _, dispatcher := range dispatchers {
		for _, status := range dispatcher.Status() {
			s.sinks[label(status.Name)] = status
		}
	}
	return s
}

func (s *snapshot) addTrigger(t triggers.TriggerStatus) {
	s.triggersByState[stateOf(t)]++
	s.parked += t.Parked
	if t.MaxKeys > 0 {
		s.keys += t.Keys
		s.fullest = max(s.fullest, float64(t.Keys)/float64(t.MaxKeys))
	}
}

// describeGauges describes the metrics of a snapshot that has one of everything, so that no list of them is kept twice.
func describeGauges(out chan<- *prometheus.Desc, options Options) {
	sample := &snapshot{
		hasRunners: true, streams: map[string]triggers.StreamStatus{"": {MaxParked: 1}},
		sinks: map[string]sink.Status{"": {}},
		named: map[string]triggers.TriggerStatus{"": {MaxKeys: 1, LastFired: time.Unix(1, 0)}},
	}
	collect := prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { sample.collect(out, options) })
	collect.Describe(out)
}

func (s *snapshot) collect(out chan<- prometheus.Metric, options Options) {
	all := series{out: out}
	if s.hasRunners { // Without a runner, nothing is known of the store.
		all.gauge("store_up", "Whether the store is taking writes.", flag(!s.storeDown))
		all.gauge("state_keys", "Keys that have state, over all triggers.", float64(s.keys))
		all.gauge("state_fullest_ratio", "Use of the nearest key limit.", s.fullest)
	}
	if s.hasRunners && !options.OmitTriggerCounts {
		all.gauge("parked_messages", "Messages that wait in the store for a trigger.", float64(s.parked))
		for _, state := range triggerStates {
			all.with("state", state).gauge("triggers", "Triggers, by state.", float64(s.triggersByState[state]))
		}
	}
	for name, status := range s.streams {
		all.with("stream", name).stream(status)
	}
	for name, status := range s.sinks {
		all.with("sink", name).sink(status)
	}
	for name, status := range s.named {
		all.with("trigger", name).trigger(status)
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

func (s series) stream(status triggers.StreamStatus) {
	s.gauge("stream_up", "Whether the stream is being read.", flag(status.Err == nil))
	s.gauge("stream_problems", "Problems that the stream reports while it is being read.",
		float64(len(status.Diagnosis.Problems)))
	s.gauge("stream_warnings", "Warnings about the stream.", float64(len(status.Diagnosis.Warnings)))
	if status.MaxParked > 0 {
		s.gauge("parked_limit_ratio", "Use of the stream's limit on parked messages, if it has one.",
			float64(status.Parked)/float64(status.MaxParked))
	}
	s.gauge("outstanding_messages", "Messages read and not yet acknowledged.", float64(status.Outstanding))
	s.gauge("outstanding_bytes", "Size of the outstanding messages.", float64(status.OutstandingBytes))
	if !status.LagUnknown {
		s.gauge("lag_seconds", "Age of the oldest message not yet acknowledged.", status.LagAge.Seconds())
	}
	if status.LagMessages >= 0 {
		s.gauge("lag_messages", "Messages not yet acknowledged, where the broker can tell.", float64(status.LagMessages))
	}
}

func (s series) trigger(status triggers.TriggerStatus) {
	counter := func(name, help string, value int64) { s.send(prometheus.CounterValue, name, help, float64(value)) }
	counter("trigger_handled_total", "Calls of the trigger, for messages and timers.", status.Calls)
	counter("trigger_fired_total", "Events that the trigger has fired, copies included.", status.Fired)
	counter("trigger_rejected_total", "Messages that the trigger has made dead letters of.", status.Rejected)
	s.gauge("trigger_active", "Whether the trigger takes its messages as they come.", flag(status.Phase == triggers.Live))
	s.gauge("trigger_parked_messages", "Messages that wait in the store for the trigger.", float64(status.Parked))
	if status.MaxKeys > 0 {
		s.gauge("trigger_keys", "Keys that have state in the trigger.", float64(status.Keys))
	}
	if !status.LastFired.IsZero() {
		s.gauge("trigger_last_fired_timestamp_seconds", "When the trigger last fired here.",
			float64(status.LastFired.UnixMilli())/1000)
	}
}

func (s series) sink(status sink.Status) {
	quarantined := status.Hold != nil && status.Hold.Quarantined
	s.gauge("sink_up", "Whether the sink is making progress.", flag(status.Err == nil))
	s.gauge("sink_problems", "Problems that the sink reports beside its state.", float64(len(status.Diagnosis.Problems)))
	s.gauge("sink_warnings", "Warnings about the sink.", float64(len(status.Diagnosis.Warnings)))
	s.gauge("sink_paused", "Whether the sink is paused.", flag(status.Hold != nil && !quarantined))
	s.gauge("sink_quarantined", "Whether the sink is quarantined.", flag(quarantined))
	if !status.LagUnknown {
		s.gauge("sink_lag_events", "Events that the sink has yet to finish.", float64(status.LagEvents))
		s.gauge("sink_lag_seconds", "Age of the oldest event that the sink has yet to finish.", status.LagAge.Seconds())
	}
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
