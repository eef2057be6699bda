package persist

import (
	"fmt"
	"time"
)

// RefuseEvent returns the error with which an [Appender] refuses one event of a batch, having stored nothing. It wraps
// [ErrRefused] and cause. To refuse several events at once, join their errors with [errors.Join].
//
// A [Writer] then appends the batch again, with a dead letter in place of each such event. So the rest stays in one
// transaction, and the event can be retried: see [DeadLetter.RefusedEvent].
func RefuseEvent(id ID, cause error) error { return &refusedEventError{id, cause} }

type refusedEventError struct {
	id    ID
	cause error
}

func (e *refusedEventError) Error() string { return fmt.Sprint("the event was refused: ", e.cause) }

func (e *refusedEventError) Unwrap() error { return e.cause }

func (e *refusedEventError) Is(target error) bool { return target == ErrRefused }

// RefusedRow implements rowRefusal.
func (e *refusedEventError) RefusedRow() ID { return e.id }

// collectRefusedEvents adds to found each error from [RefuseEvent] that err wraps.
func collectRefusedEvents(err error, found map[ID]error) {
	switch err := err.(type) { //nolint:errorlint // errors.As would stop at the first
	case *refusedEventError:
		found[err.id] = err
	case interface{ Unwrap() error }:
		collectRefusedEvents(err.Unwrap(), found)
	case interface{ Unwrap() []error }:
		for _, wrapped := range err.Unwrap() {
			collectRefusedEvents(wrapped, found)
		}
	}
}

// refusedEventSink is the Sink of a dead letter that holds a refused event. Like a real sink's, such a letter must not
// be given to its trigger as a message. No configuration can give a sink this name.
const refusedEventSink = "triggerd/append"

// RefusedEvent returns the event that a dead letter holds, if [RefuseEvent] was its cause. To retry it, write the event
// in one change with the letter's ID in Resolved. A runner does that for each such letter that is marked for a retry.
func (d DeadLetter) RefusedEvent() (Event, bool) {
	if d.Sink != refusedEventSink || d.Partial {
		return Event{}, false
	}
	return Event{
		ID: d.ID, Stream: d.Stream, Trigger: d.Trigger, MessageID: d.MessageID, Key: d.Key, Time: d.MessageTime,
		Data: d.Body,
	}, true
}

// retriableLetterFor is the reverse of [DeadLetter.RefusedEvent]. A letter has no place for an event's recipients, so
// one for an event that has any is partial.
func retriableLetterFor(e Event, refusal error) DeadLetter {
	return DeadLetter{
		ID: e.ID, Stream: e.Stream, Trigger: e.Trigger, Sink: refusedEventSink,
		Reason: excerpt(refusal.Error()), Time: time.Now(), Partial: e.To != "" || len(e.For) > 0,
		MessageID: e.MessageID, Key: e.Key, Body: e.Data, MessageTime: e.Time,
	}
}
