package triggers

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// An origin is what a row of the store is attributed to.
type origin struct {
	stream, messageID, trigger string
	key                        []byte
	validJSON                  []byte // data that needs no second check
	// dependsOnState makes an event's content part of its ID. When such a message is applied again, as a retried dead
	// letter or a copy that is not remembered, it fires other events, which the store must not take for copies.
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

// eventID is part of the store format.
func (o origin) eventID(event Event, ordinal int) persist.ID {
	firer := o.trigger
	if o.dependsOnState {
		key, data := sha256.Sum256(event.Key), sha256.Sum256(event.Data)
		firer += "\x00" + string(key[:]) + string(data[:])
	}
	return persist.EventID(o.stream, o.messageID, firer, ordinal)
}

func sameBytes(a, b []byte) bool { return len(a) > 0 && len(a) == len(b) && &a[0] == &b[0] }

// deadLetter records a refusal. m is nil for that of a timer.
func (o origin) deadLetter(m *producer.Message, reason string) persist.DeadLetter {
	letter := persist.DeadLetter{
		ID:     persist.DeadLetterID(o.stream, o.messageID, o.trigger, ""),
		Stream: o.stream, Trigger: o.trigger, Reason: reason, Time: time.Now(), MessageID: o.messageID, Key: o.key,
	}
	letter.Partial = m == nil || m.Defect != nil
	if m != nil {
		letter.Body, letter.Headers, letter.MessageTime = m.Body, m.Headers, m.Time
	}
	return letter
}

// origin attributes rows to a message of the stream. trigger is empty for the stream's own.
func (s *stream) origin(trigger string, m *producer.Message) origin {
	from := origin{stream: s.name, messageID: m.ID, trigger: trigger, key: m.Key}
	if s.Format == JSON {
		from.validJSON = m.Body
	}
	return from
}
