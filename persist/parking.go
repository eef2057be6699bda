package persist

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A Parked message waits in the store for a trigger that could not take it when it came.
type Parked struct {
	// ID comes from [ParkedID].
	ID ID
	// Cursor is set by the store.
	Cursor          Cursor
	Stream, Trigger string

	// The remaining fields are the message's own. A nil Body stays nil, and an empty one empty.
	MessageID   string
	Key         []byte
	Body        []byte
	Headers     []producer.Header
	MessageTime time.Time
	// Topic is the message's, and Parent the body of the message that it is a part of, or nil. See [PartKeeper].
	Topic  string
	Parent []byte
}

// A PartKeeper is a store that keeps the Topic and Parent of its parked messages and dead letters. A store that reads
// either back must be one for a stream to be split. Without it, the topic of a message that was stored is empty.
type PartKeeper interface {
	// KeepsParts is never called.
	KeepsParts()
}

// An Unpark deletes a trigger's parked messages, up to and including a cursor.
type Unpark struct {
	Trigger string
	Through Cursor
}

// Parking is a store that keeps [Batch.Parked].
type Parking interface {
	// Parked returns one page, as [Reader] does. The query should name a trigger.
	Parked(ctx context.Context, q Query) ([]Parked, error)
	// CountParked returns the number of messages for each trigger that has any. It does not scan them.
	CountParked(ctx context.Context) (map[string]int64, error)
}
