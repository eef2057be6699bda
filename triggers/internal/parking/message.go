package parking

import (
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/stored"
)

// A Message is one that is about to be parked, or has been read back.
type Message struct {
	*producer.Message
	// Stream is the name that the message's stream had when it was read.
	Stream string
	// Arrival is nil unless the trigger had timers when the message was parked.
	Arrival *Arrival
	// Cursor is the message's place among the parked ones. It is zero until it has been read back.
	Cursor persist.Cursor
}

// An Arrival is what was known of a message's timing when it was read. A trigger's timers count from that, and not from
// the end of a pause.
type Arrival struct {
	// Read is when the message was read, and Earliest is the earliest that it can have reached the broker. Both are in
	// nanoseconds since 1970.
	Read, Earliest int64
	// ClockID and ClockOffset are the runner's clock and the sum of its steps by then. The same runner uses them to allow
	// for later steps.
	ClockID, ClockOffset int64
}

// An arrival is stored as the message's last header, which the trigger never sees. Every store keeps headers, whereas
// one that a user has written would drop a new field. The name and the value are part of the store format.
const (
	arrivalHeader = "triggerd-parked-arrival"
	arrivalFormat = "%d %d %d %d"
)

// Row returns the row that parks the message for a trigger.
func (m Message) Row(trigger string) persist.Parked {
	row := persist.Parked{
		ID: persist.ParkedID(m.Stream, m.ID, trigger), Stream: m.Stream, Trigger: trigger,
		MessageID: m.ID, Key: m.Key, Body: m.Body, Headers: m.Headers, MessageTime: m.Time, Topic: m.Topic,
	}
	if m.Parent != nil {
		row.Parent = m.Parent.Body
	}
	if a := m.Arrival; a != nil {
		value := fmt.Appendf(nil, arrivalFormat, a.Read, a.Earliest, a.ClockID, a.ClockOffset)
		// Clip makes append copy the headers, which the stream's other triggers share.
		row.Headers = append(slices.Clip(m.Headers), producer.Header{Name: arrivalHeader, Value: value})
	}
	return row
}

// messageOf is the inverse of [Message.Row].
func messageOf(row *persist.Parked) Message {
	headers, arrival := splitArrival(row.Headers)
	m := &producer.Message{
		ID: row.MessageID, Key: row.Key, Body: row.Body, Headers: headers, Time: row.MessageTime, Topic: row.Topic,
	}
	return Message{Message: stored.WithParent(m, row.Parent), Stream: row.Stream, Arrival: arrival, Cursor: row.Cursor}
}

func splitArrival(headers []producer.Header) (own []producer.Header, _ *Arrival) {
	last := len(headers) - 1
	if last < 0 || headers[last].Name != arrivalHeader {
		return headers, nil
	}
	var a Arrival
	_, err := fmt.Sscanf(string(headers[last].Value), arrivalFormat, &a.Read, &a.Earliest, &a.ClockID, &a.ClockOffset)
	switch {
	case err != nil:
		return headers, nil
	case last == 0:
		return nil, &a
	default:
		return headers[:last:last], &a
	}
}

type messageName struct{ stream, id string }

// NoteHandled records that a slow call has queued its result, although its message was parked while it ran. The parked
// copy is then deleted without a second call. Only one call runs at a time, so only the last such message is kept.
func (m *Machine) NoteHandled(stream, messageID string) {
	m.handledWhileParked.Store(&messageName{stream, messageID})
}

// wasHandled reports, once, that a row is the message that NoteHandled was given.
func (m *Machine) wasHandled(row *persist.Parked) bool {
	name := m.handledWhileParked.Load()
	if name == nil || *name != (messageName{row.Stream, row.MessageID}) {
		return false
	}
	m.handledWhileParked.Store(nil)
	return true
}
