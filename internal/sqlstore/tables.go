package sqlstore

import (
	"database/sql"
	"strings"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// A Table maps rows of type R to a table that is ordered by cursor and unique by id.
type Table[R any] struct {
	Name string
	// Columns is a comma-separated list.
	Columns string
	// Cursor points to a row's cursor.
	Cursor func(*R) *persist.Cursor
	// Encode passes a row's values to an encoder, in the order of Columns.
	Encode func(Encoder, *R)

	scan func(*sql.Rows, *R) error
	size string // an expression for a row's bytes
}

// Parked messages and dead letters end with these columns. The parent is stored as an ID, and read as its body.
const (
	partColumns   = ", topic, parent"
	selectedParts = ", topic, (SELECT body FROM triggerd_parents WHERE triggerd_parents.id = parent)"
	parentSize    = " + coalesce((SELECT octet_length(body) FROM triggerd_parents WHERE triggerd_parents.id = parent), 0)"
)

// reading returns what to select for a row and for its size. A store of an early format has no parts.
func (t Table[R]) reading(d *Database) (columns, size string) {
	columns, hasParts := strings.CutSuffix(t.Columns, partColumns)
	switch {
	case !hasParts:
		return columns, t.size
	case d.Format < formatWithParts:
		return columns + ", NULL, NULL", t.size
	}
	return columns + selectedParts, t.size + parentSize
}

// An Encoder turns values into what its database takes.
type Encoder interface {
	Integer(int64)
	Text(string)
	// Bytes writes NULL for nil.
	Bytes([]byte)
	// Binary is Bytes for a string. It never writes NULL.
	Binary(string)
	// Time is given only times within the years 1 to 9999.
	Time(time.Time)
}

// Events is the table of fired events.
var Events = Table[persist.Event]{
	Name:    "triggerd_events",
	Columns: "cursor, fired_at, id, stream, trigger_name, recipient, message_id, message_key, data, sinks",
	Cursor:  func(e *persist.Event) *persist.Cursor { return &e.Cursor },
	Encode: func(to Encoder, e *persist.Event) {
		to.Integer(int64(e.Cursor))
		to.Time(Clamp(e.Time))
		to.Bytes(e.ID[:])
		to.Text(e.Stream)
		to.Text(e.Trigger)
		to.Text(e.To)
		to.Binary(e.MessageID)
		to.Bytes(e.Key)
		to.Bytes(e.Data)
		to.Text(strings.Join(e.For, ","))
	},
	scan: func(rows *sql.Rows, e *persist.Event) error {
		return rows.Scan((*int64)(&e.Cursor), (*timeColumn)(&e.Time), (*idColumn)(&e.ID), &e.Stream, &e.Trigger,
			&e.To, &e.MessageID, &e.Key, (*[]byte)(&e.Data), new(sql.RawBytes))
	},
	size: "octet_length(message_id) + coalesce(octet_length(message_key), 0) + coalesce(octet_length(data), 0)",
}

// DeadLetters is the table of refused messages. A message's time is whatever its publisher claimed, so it is kept as
// seconds and nanoseconds, which hold any.
var DeadLetters = Table[persist.DeadLetter]{
	Name: "triggerd_dead_letters",
	Columns: "cursor, refused_at, message_seconds, message_nanos, id, stream, trigger_name, sink, reason, " +
		"message_id, message_key, headers, body, partial, retry" + partColumns,
	Cursor: func(d *persist.DeadLetter) *persist.Cursor { return &d.Cursor },
	Encode: func(to Encoder, d *persist.DeadLetter) {
		to.Integer(int64(d.Cursor))
		to.Time(Clamp(d.Time))
		to.Integer(d.MessageTime.Unix())
		to.Integer(int64(d.MessageTime.Nanosecond()))
		to.Bytes(d.ID[:])
		to.Text(d.Stream)
		to.Text(d.Trigger)
		to.Text(d.Sink)
		to.Binary(d.Reason)
		to.Binary(d.MessageID)
		to.Bytes(d.Key)
		to.Bytes(encodeHeaders(d.Headers))
		to.Bytes(d.Body)
		to.Integer(flag(d.Partial))
		to.Integer(flag(d.Retry))
		to.Binary(d.Topic)
		to.Bytes(parentID(d.Stream, d.MessageID, d.Parent))
	},
	scan: func(rows *sql.Rows, d *persist.DeadLetter) error {
		var seconds, nanos int64
		var topic []byte
		err := rows.Scan((*int64)(&d.Cursor), (*timeColumn)(&d.Time), &seconds, &nanos, (*idColumn)(&d.ID), &d.Stream,
			&d.Trigger, &d.Sink, &d.Reason, &d.MessageID, &d.Key, (*headersColumn)(&d.Headers), &d.Body,
			&d.Partial, &d.Retry, &topic, &d.Parent)
		d.MessageTime, d.Topic = time.Unix(seconds, nanos).UTC(), string(topic)
		return err
	},
	size: "octet_length(reason) + " + messageSize,
}

// Parked is the table of messages that wait for a trigger.
var Parked = Table[persist.Parked]{
	Name: "triggerd_parked",
	Columns: "cursor, message_seconds, message_nanos, id, stream, trigger_name, " +
		"message_id, message_key, headers, body" + partColumns,
	Cursor: func(p *persist.Parked) *persist.Cursor { return &p.Cursor },
	Encode: func(to Encoder, p *persist.Parked) {
		to.Integer(int64(p.Cursor))
		to.Integer(p.MessageTime.Unix())
		to.Integer(int64(p.MessageTime.Nanosecond()))
		to.Bytes(p.ID[:])
		to.Text(p.Stream)
		to.Text(p.Trigger)
		to.Binary(p.MessageID)
		to.Bytes(p.Key)
		to.Bytes(encodeHeaders(p.Headers))
		to.Bytes(p.Body)
		to.Binary(p.Topic)
		to.Bytes(parentID(p.Stream, p.MessageID, p.Parent))
	},
	scan: func(rows *sql.Rows, p *persist.Parked) error {
		var seconds, nanos int64
		var topic []byte
		err := rows.Scan((*int64)(&p.Cursor), &seconds, &nanos, (*idColumn)(&p.ID), &p.Stream, &p.Trigger,
			&p.MessageID, &p.Key, (*headersColumn)(&p.Headers), &p.Body, &topic, &p.Parent)
		p.MessageTime, p.Topic = time.Unix(seconds, nanos).UTC(), string(topic)
		return err
	},
	size: messageSize,
}

const messageSize = "octet_length(message_id) + coalesce(octet_length(message_key), 0) + " +
	"coalesce(octet_length(headers), 0) + coalesce(octet_length(body), 0)"

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
