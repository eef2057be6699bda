package service

import (
	"context"
	"sync"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist"
)

// A notifier tells whoever waits for events that this node has stored some. Events that other nodes store give no sign,
// and are found by polling.
type notifier struct {
	node     stateSource
	stored   *eventSignal
	onStored func([]persist.Event) error // [Options.OnStored]
	fail     context.CancelCauseFunc     // ends the run
}

// An outputError is a failure of [Options.OnStored].
type outputError struct{ error }

// eventsStored wakes the API's followers, and those of this node's sinks that the events are for. It is called after
// each commit that has new events.
func (n *notifier) eventsStored(events []persist.Event) {
	n.stored.broadcast()
	units := n.node.state().units
	for sink := range sinksOf(events) {
		if u := units[report.SinkUnit(sink)]; u != nil {
			u.dispatcher.WakeFor(events)
		}
	}
	if n.onStored == nil {
		return
	}
	if err := n.onStored(events); err != nil {
		n.fail(outputError{err})
	}
}

// sinksOf relies on each event having been addressed, as a [unitStore] does.
func sinksOf(events []persist.Event) map[string]bool {
	sinks := map[string]bool{}
	for i := range events {
		if events[i].To != "" {
			sinks[events[i].To] = true
		}
		for _, sink := range events[i].For {
			sinks[sink] = true
		}
	}
	return sinks
}

// An eventSignal wakes any number of waiters at once. Its zero value is ready, and costs nothing while nobody waits.
type eventSignal struct {
	mu      sync.Mutex
	waiting chan struct{} // nil while nobody waits
}

// next returns a channel that the next broadcast closes.
func (s *eventSignal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.waiting = make(chan struct{})
	}
	return s.waiting
}

func (s *eventSignal) broadcast() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting != nil {
		close(s.waiting)
		s.waiting = nil
	}
}
