// Package history keeps ten minutes of the cluster's counters and lag, for the charts. Every node takes its own
// samples, and the store has a copy for the nodes that start later.
package history

import (
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
)

const (
	span       = 10 * time.Minute
	maxSamples = int(span / time.Second)
)

// A Sample is the counters and lag at one moment. Its JSON is part of the API and of the store's format. A stream or
// sink whose figures were stale is left out.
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
	LagUnknown   bool    `json:"lag_unknown,omitempty"`
}

// A SinkSample repeats part of a [report.Sink].
type SinkSample struct {
	Name        string  `json:"name"`
	Delivered   int64   `json:"delivered"`
	DeadLetters int64   `json:"dead_letters"`
	LagEvents   int64   `json:"lag_events"`
	LagSeconds  float64 `json:"lag_seconds"`
	LagUnknown  bool    `json:"lag_unknown,omitempty"`
}

// A History is safe for concurrent use. Its zero value is empty.
type History struct {
	mu      sync.Mutex
	samples []Sample // oldest first
}

// Add takes a sample of a status. Call it once a second.
func (h *History) Add(status *report.Status) {
	sample := Sample{Time: status.Time, Streams: []StreamSample{}, Sinks: []SinkSample{}}
	for _, s := range status.Streams {
		if !s.Stale && s.State != report.Idle {
			sample.Streams = append(sample.Streams, StreamSample{
				Name: s.Name, Received: s.Received, Acknowledged: s.Acknowledged, Events: s.Events, DeadLetters: s.DeadLetters,
				LagMessages: s.LagMessages, LagSeconds: s.LagSeconds, LagUnknown: s.LagUnknown,
			})
		}
	}
	for _, s := range status.Sinks {
		if !s.Stale {
			sample.Sinks = append(sample.Sinks, SinkSample{
				Name: s.Name, Delivered: s.Delivered, DeadLetters: s.DeadLetters,
				LagEvents: s.LagEvents, LagSeconds: s.LagSeconds, LagUnknown: s.LagUnknown,
			})
		}
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	// After a step back of the clock, the later samples would be out of order.
	h.samples = slices.DeleteFunc(h.samples, func(old Sample) bool {
		age := sample.Time.Sub(old.Time)
		return age <= 0 || age > span
	})
	h.samples = append(h.samples[max(len(h.samples)+1-maxSamples, 0):], sample)
}

// Samples returns them oldest first. They must not be changed.
func (h *History) Samples() []Sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]Sample{}, h.samples...)
}

// prepend adds those of some samples, which are oldest first, that are older than all that it has.
func (h *History) prepend(earlier []Sample) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.samples) > 0 {
		earlier = slices.DeleteFunc(earlier, func(s Sample) bool { return !s.Time.Before(h.samples[0].Time) })
	}
	h.samples = append(earlier, h.samples...)
}
