package recorder

import (
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
)

const (
	historySpan = 10 * time.Minute
	maxSamples  = int(historySpan / time.Second)
)

// A Sample is the counters and lag at one moment. Counters start again from zero when their owner does.
type Sample struct {
	Time    time.Time      `json:"time"`
	Streams []StreamSample `json:"streams"`
	Sinks   []SinkSample   `json:"sinks"`
}

// A StreamSample repeats part of a [report.Stream].
type StreamSample struct {
	Name         string  `json:"name"`
	Received     int64   `json:"received"`
	Acknowledged int64   `json:"acknowledged"`
	Events       int64   `json:"events"`
	DeadLetters  int64   `json:"dead_letters"`
	LagMessages  *int64  `json:"lag_messages"`
	LagSeconds   float64 `json:"lag_seconds"`
}

// A SinkSample repeats part of a [report.Sink].
type SinkSample struct {
	Name        string  `json:"name"`
	Delivered   int64   `json:"delivered"`
	DeadLetters int64   `json:"dead_letters"`
	LagEvents   int64   `json:"lag_events"`
	LagSeconds  float64 `json:"lag_seconds"`
}

type history struct {
	mu      sync.Mutex
	samples []Sample
}

// Sample adds to the history. Call it once a second: it is also the clock by which messages are sampled.
func (r *Recorder) Sample(status report.Status) {
	sample := Sample{
		Time:    status.Time,
		Streams: make([]StreamSample, len(status.Streams)), Sinks: make([]SinkSample, len(status.Sinks)),
	}
	for i, s := range status.Streams {
		sample.Streams[i] = StreamSample{
			Name: s.Name, Received: s.Received, Acknowledged: s.Acknowledged, Events: s.Events,
			DeadLetters: s.DeadLetters, LagSeconds: s.LagSeconds,
		}
		if s.LagMessages != nil {
			sample.Streams[i].LagMessages = new(*s.LagMessages)
		}
	}
	for i, s := range status.Sinks {
		sample.Sinks[i] = SinkSample{
			Name: s.Name, Delivered: s.Delivered, DeadLetters: s.DeadLetters,
			LagEvents: s.LagEvents, LagSeconds: s.LagSeconds,
		}
	}

	h := &r.history
	h.mu.Lock()
	defer h.mu.Unlock()
	r.sampler.tick()
	h.samples = append(h.samples, sample)
	for len(h.samples) > maxSamples || sample.Time.Sub(h.samples[0].Time) > historySpan {
		h.samples = slices.Delete(h.samples, 0, 1)
	}
}

// History returns the last ten minutes of samples, oldest first. They must not be changed.
func (r *Recorder) History() []Sample {
	r.history.mu.Lock()
	defer r.history.mu.Unlock()
	return append([]Sample{}, r.history.samples...)
}
