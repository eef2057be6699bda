package persist

import (
	"encoding/json"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// An Event is something that a trigger fired.
type Event struct {
	// ID comes from [EventID].
	ID ID
	// Cursor is set by the store.
	Cursor  Cursor
	Trigger string
	// Stream is empty for a trigger that has none.
	Stream string
	// MessageID and Key may hold any bytes, at any length.
	MessageID string
	Key       []byte
	// Time is when the event was fired. Stores keep it to the microsecond, within the years 1 to 9999.
	Time time.Time
	// Data is valid JSON, stored byte for byte.
	Data json.RawMessage
	// To is set on a sink's output, and names the one sink that it is for.
	To string
	// For names sinks that get the event even if they do not follow its trigger, as when the process that runs them has
	// yet to learn of that. No name may hold a comma. It is stored, but not read back.
	For []string
}

// A DeadLetter is a message that was refused for good, kept whole with the reason.
type DeadLetter struct {
	// ID comes from [DeadLetterID], or is that of the refused event whose place the dead letter takes.
	ID ID
	// Cursor is set by the store.
	Cursor Cursor
	Stream string
	// Trigger is empty if the stream itself refused the message, before any trigger saw it.
	Trigger string
	// Sink is set if it was a sink that refused an event. It is "triggerd/append" after a [RefuseEvent].
	Sink string
	// Reason may hold any bytes, at any length.
	Reason string
	// Time is when the message was refused. Stores keep it as they do an event's.
	Time time.Time
	// Partial marks a letter that does not hold a whole message or event, and so cannot be retried.
	Partial bool
	// Retry marks a letter that waits for another try. See [DeadLetterDesk].
	Retry bool

	// The remaining fields are the message's own, or for a sink the event's. A nil Body stays nil, and an empty one empty.
	MessageID   string
	Key         []byte
	Body        []byte
	Headers     []producer.Header
	MessageTime time.Time
	// Topic is the message's, and Parent the body of the message that it is a part of, or nil. See [PartKeeper].
	Topic  string
	Parent []byte
}
