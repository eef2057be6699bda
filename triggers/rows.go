package triggers

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// An origin is what a row of the store is attributed to.
type origin struct {
	stream, messageID, trigger string
	key                        []byte
	validJSON                  []byte // the message's body, if that has been checked already
	// dependsOnState makes an event's content part of its ID. A message may be applied again, as a retried dead letter
	// or as a copy too old to be recognised. With other state it fires other events, which the store must not drop.
	dependsOnState bool
}

var null = json.RawMessage("null")

func (o origin) appendEvents(rows []persist.Event, events []Event) ([]persist.Event, error) {
	if len(events) == 0 {
		return rows, nil
	}
	now := time.Now()
	for ordinal, event := range events {
		switch {
		case event.Data == nil:
			event.Data = null
		case !sameBytes(event.Data, o.validJSON):
			if _, err := jsondoc.Parse(event.Data); err != nil {
				return nil, fmt.Errorf("the data of event %d is not JSON: %w", ordinal, err)
			}
		}
		event.Data = jsondoc.TrimBOM(event.Data)
		if event.Key == nil {
			event.Key = o.key
		}
		rows = append(rows, persist.Event{
			ID:      o.eventID(event, ordinal),
			Trigger: o.trigger, Stream: o.stream, MessageID: o.messageID,
			Key: event.Key, Time: now, Data: event.Data,
		})
	}
	return rows, nil
}

// eventID is part of the store format. A redelivery after an upgrade must give the same ID.
func (o origin) eventID(event Event, ordinal int) persist.ID {
	firer := o.trigger
	if o.dependsOnState {
		key, data := sha256.Sum256(event.Key), sha256.Sum256(event.Data)
		firer += "\x00" + string(key[:]) + string(data[:])
	}
	return persist.EventID(o.stream, o.messageID, firer, ordinal)
}

func sameBytes(a, b []byte) bool { return len(a) > 0 && len(a) == len(b) && &a[0] == &b[0] }

// change returns the rows of a call: the given events, and a dead letter if the call was rejected.
func (o origin) change(events []persist.Event, call *Call) persist.Change {
	change := persist.Change{Events: events}
	if call.rejected {
		change.DeadLetters = []persist.DeadLetter{o.deadLetter(call.Message, call.reason)}
	}
	return change
}

// deadLetter returns the row for a message that was refused. m is nil for a timer.
func (o origin) deadLetter(m *producer.Message, reason string) persist.DeadLetter {
	letter := persist.DeadLetter{
		ID:     persist.DeadLetterID(o.stream, o.messageID, o.trigger, ""),
		Stream: o.stream, Trigger: o.trigger, Reason: reason, Time: time.Now(), MessageID: o.messageID, Key: o.key,
	}
	letter.Partial = m == nil || m.Defect != nil
	if m != nil {
		letter.Body, letter.Headers, letter.MessageTime = m.Body, m.Headers, m.Time
		letter.Topic = m.Topic
	}
	if m != nil && m.Parent != nil {
		letter.Parent = m.Parent.Body
	}
	return letter
}

// An eventBuffer holds the rows of a call's events, until the store's queue has copied them.
type eventBuffer struct{ rows []persist.Event }

// eventBuffers is shared by all triggers, since a buffer for each would cost more memory than a trigger does.
var eventBuffers = sync.Pool{New: func() any { return new(eventBuffer) }}

func newEventBuffer() *eventBuffer { return eventBuffers.Get().(*eventBuffer) }

// fill makes the rows. After an error there are none.
func (b *eventBuffer) fill(from origin, events []Event) (err error) {
	b.rows, err = from.appendEvents(b.rows, events)
	return err
}

func (b *eventBuffer) release() {
	clear(b.rows)
	b.rows = b.rows[:0]
	eventBuffers.Put(b)
}
