package triggers

import (
	"fmt"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// sourceWait returns what an open source is waiting for before it can be given messages, or nil.
func (s *stream) sourceWait() error {
	source := s.opened.Load()
	if source == nil {
		return nil
	}
	reporter, ok := (*source).(producer.ReadinessReporter)
	if !ok {
		return nil
	}
	if err := contain.Call(reporter.Ready); err != nil {
		return fmt.Errorf("stream %q: %w", s.name, err)
	}
	return nil
}

// announceIfReady logs that a stream whose broker answers is connected, once after each outage.
func (s *stream) announceIfReady() {
	if s.sourceWait() != nil {
		return
	}
	var announced bool
	s.health.update(func(h *healthState) { announced, h.announced = h.announced, true })
	if !announced {
		s.log.Info("stream is connected", "triggers", len(*s.workers.Load()))
	}
}
