package recorder

import (
	"context"
	"slices"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A Delivery is how far one sink has come with one of a timeline's events. It is read from the store, and so does not
// depend on which node runs the sink.
type Delivery struct {
	Event string        `json:"event"`
	Sink  string        `json:"sink"`
	State DeliveryState `json:"state"`
}

// A DeliveryState is part of the API.
type DeliveryState string

// The states of a delivery.
const (
	IsDelivered  DeliveryState = "delivered"
	IsDeadLetter DeliveryState = "dead_lettered"
	IsWaiting    DeliveryState = "waiting"
	IsFinished   DeliveryState = "finished" // delivered, or else skipped or dropped; no node has recorded which
	IsUnknown    DeliveryState = "unknown"  // the store cannot be read
)

// An eventRef is what is needed to look up an event's deliveries.
type eventRef struct {
	id      persist.ID
	cursor  persist.Cursor
	trigger string
	sinks   []string // empty if the event was read from the store, which does not return them
}

func refOf(e *persist.Event) eventRef {
	ref := eventRef{id: e.ID, cursor: e.Cursor, trigger: e.Trigger, sinks: e.For}
	if e.To != "" {
		ref.sinks = []string{e.To}
	}
	return ref
}

// Sinks is what AddDeliveries needs to know of the configuration and the store.
type Sinks interface {
	// SinksOf names those that get a trigger's events.
	SinksOf(trigger string) []string
	// Skips reports whether a sink skips what it cannot deliver.
	Skips(sink string) bool
	// Progress returns each sink's cursor, and which of the dead letters exist.
	Progress(ctx context.Context, letters []persist.ID) (map[string]persist.Cursor, map[persist.ID]bool, error)
}

// A lookup is a delivery whose state has yet to be found.
type lookup struct {
	timeline *Timeline
	at       int // in its Deliveries
	cursor   persist.Cursor
	letter   persist.ID
}

// AddDeliveries lists in each timeline every sink of each of its events.
func AddDeliveries(ctx context.Context, timelines []Timeline, sinks Sinks) {
	var lookups []lookup
	var letters []persist.ID
	for i := range timelines {
		for _, l := range listDeliveries(&timelines[i], sinks) {
			lookups, letters = append(lookups, l), append(letters, l.letter)
		}
	}
	if len(lookups) == 0 {
		return
	}
	cursors, dead, err := sinks.Progress(ctx, letters)
	for _, l := range lookups {
		d := &l.timeline.Deliveries[l.at]
		switch {
		case dead[l.letter]:
			d.State = IsDeadLetter
		case l.timeline.hasStep(Delivered, d):
			d.State = IsDelivered
		case err != nil:
			d.State = IsUnknown
		case cursors[d.Sink] < l.cursor:
			d.State = IsWaiting
		case sinks.Skips(d.Sink), l.timeline.hasStep(Undelivered, d):
			d.State = IsFinished
		default:
			d.State = IsDelivered
		}
	}
}

func listDeliveries(t *Timeline, sinks Sinks) (lookups []lookup) {
	var listed []persist.ID
	for i := range t.Steps {
		event := t.Steps[i].event
		if event.cursor == 0 || slices.Contains(listed, event.id) {
			continue
		}
		listed = append(listed, event.id)
		if len(event.sinks) == 0 {
			event.sinks = sinks.SinksOf(event.trigger)
		}
		for _, name := range event.sinks {
			lookups = append(lookups, lookup{t, len(t.Deliveries), event.cursor, sink.DeadLetterID(name, event.id)})
			t.Deliveries = append(t.Deliveries, Delivery{Event: event.id.String(), Sink: name})
		}
	}
	return lookups
}

func (t *Timeline) hasStep(kind Kind, d *Delivery) bool {
	return slices.ContainsFunc(t.Steps, func(s Step) bool { return s.Kind == kind && s.Sink == d.Sink && s.ID == d.Event })
}
