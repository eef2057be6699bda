package sink

import (
	"errors"
	"time"
)

// Refused marks an error as the fault of the event and not of the destination. It uses up one of the event's attempts.
func Refused(err error) error { return refusalError{marked: marked{err}} }

// Permanent is [Refused] for an error that would only come again. It uses up all the attempts.
func Permanent(err error) error { return refusalError{marked: marked{err}, permanent: true} }

// Final is [Permanent] for an event that must not be put to the sink again. The event becomes a dead letter even under
// the policy [Retry], and a batch that is refused as a whole is not split.
func Final(err error) error { return refusalError{marked: marked{err}, permanent: true, final: true} }

// Suspect marks a refusal, in [EventErrors], that several events share and that may be the fault of only one. They are
// tried again in smaller batches, and it uses up an attempt only of an event that was alone in its batch.
func Suspect(refusal error) error { return suspectError{marked{refusal}} }

// RetryAfter has the next attempt wait at least that long, up to an hour. It does not change whose fault err is.
func RetryAfter(err error, wait time.Duration) error { return delayError{marked{err}, wait} }

// IsRefused reports whether err, or one that it wraps, came from [Refused] or [Permanent].
func IsRefused(err error) bool {
	_, refused := errors.AsType[refusalError](err)
	return refused
}

// IsPermanent reports whether err, or one that it wraps, came from [Permanent].
func IsPermanent(err error) bool {
	refusal, _ := errors.AsType[refusalError](err)
	return refusal.permanent
}

func isFinal(err error) bool {
	refusal, _ := errors.AsType[refusalError](err)
	return refusal.final
}

// EventErrors is the result of a batch that was partly delivered. It has an element for each event: nil if that one was
// delivered, and otherwise what Deliver would have returned for it alone. To keep each key in order, a sink should
// deliver no event after one with the same key that failed, and give it a plain error.
type EventErrors []error

func (e EventErrors) Error() string {
	for _, err := range e {
		if err != nil {
			return err.Error()
		}
	}
	return "no event failed"
}

// marked is an error that reads as it did before it was wrapped.
type marked struct{ cause error }

func (m marked) Error() string { return m.cause.Error() }
func (m marked) Unwrap() error { return m.cause }

type refusalError struct {
	marked
	permanent, final bool
}

type suspectError struct{ marked }

type delayError struct {
	marked
	wait time.Duration
}

// RetryDelay returns the wait that [RetryAfter] put on err, or zero.
func RetryDelay(err error) time.Duration {
	delay, _ := errors.AsType[delayError](err)
	return min(delay.wait, time.Hour)
}
