package sink

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// A sink's dead letter keeps these fields of the event as headers.
const (
	idHeader = "event_id"
	toHeader = "to"
)

// DeadLetterID returns the ID of the dead letter that a sink has, or would have, for an event.
func DeadLetterID(sink string, event persist.ID) persist.ID {
	return persist.DeadLetterID("", event.String(), "", sink)
}

func letterOf(sink string, e persist.Event, cause error) persist.DeadLetter {
	letter := persist.DeadLetter{
		ID: DeadLetterID(sink, e.ID), Stream: e.Stream, Trigger: e.Trigger, Sink: sink,
		Reason: cause.Error(), Time: time.Now(),
		MessageID: e.MessageID, Key: e.Key, Body: e.Data, MessageTime: e.Time,
		Headers: []producer.Header{{Name: idHeader, Value: []byte(e.ID.String())}},
	}
	if e.To != "" {
		letter.Headers = append(letter.Headers, producer.Header{Name: toHeader, Value: []byte(e.To)})
	}
	return letter
}

// eventOf undoes letterOf, whether or not retention has since deleted the event.
func eventOf(letter persist.DeadLetter) persist.Event {
	e := persist.Event{
		Stream: letter.Stream, Trigger: letter.Trigger,
		MessageID: letter.MessageID, Key: letter.Key, Data: letter.Body, Time: letter.MessageTime,
	}
	for _, h := range letter.Headers {
		switch h.Name {
		case idHeader:
			_ = e.ID.UnmarshalText(h.Value) // letterOf wrote it
		case toHeader:
			e.To = string(h.Value)
		}
	}
	return e
}

// outputEvents turns what a sink emitted into an event for each destination.
func (d *Dispatcher) outputEvents(from string, outputs []Output) (events []persist.Event, err error) {
	if len(outputs) == 0 {
		return nil, nil
	}
	type address struct{ occasion, to string }
	ordinals, trigger, now := map[address]int{}, "sink:"+from, time.Now()
	for _, output := range outputs {
		if output.Occasion == "" {
			return nil, errors.New("an output has no occasion")
		}
		if _, err := jsondoc.Parse(output.Data); err != nil {
			return nil, fmt.Errorf("an output is not JSON: %w", err)
		}
		data := jsondoc.TrimBOM(output.Data)
		if data == nil {
			data = []byte("null")
		}
		recipients := slices.Compact(slices.Sorted(slices.Values(output.To)))
		for _, to := range recipients {
			if _, known := d.config.Targets[to]; !known && !slices.Contains(d.config.Elsewhere, to) || to == from {
				return nil, fmt.Errorf("an output is addressed to %q, which is not another sink", to)
			}
		}
		if len(recipients) == 0 {
			recipients = []string{""}
		}
		for _, to := range recipients {
			at := address{output.Occasion, to}
			events = append(events, persist.Event{
				ID:      persist.EventID(to, output.Occasion, trigger, ordinals[at]),
				Trigger: trigger, To: to, MessageID: output.Occasion, Key: output.Key, Time: now, Data: data,
			})
			ordinals[at]++
		}
	}
	return events, nil
}
