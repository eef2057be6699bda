package sink

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"net/url"
	"slices"
	"syscall"
	"time"
)

// Refused marks an error as the fault of the event and not of the destination. It uses up one of the event's attempts.
func Refused(err error) error { return refusalError{marked: marked{err}} }

// Permanent is [Refused] for an error that would only come again. It uses up all the attempts.
func Permanent(err error) error { return refusalError{marked: marked{err}, permanent: true} }

// Final is [Permanent] for an event that must not be put to the sink again. The event becomes a dead letter even under
// the policy [Retry], and a batch that is refused as a whole is not split.
func Final(err error) error { return refusalError{marked: marked{err}, permanent: true, final: true} }

// Unavailable marks an error as the destination's, so that no event is ever blamed for it, however many others are
// delivered meanwhile. It suits an answer that means overload or maintenance. Timeouts and the network's errors need no
// mark, provided that they are wrapped.
func Unavailable(err error) error { return unavailableError{marked{err}} }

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

// connectionErrors mean that a call got no answer.
var connectionErrors = []error{
	context.Canceled, context.DeadlineExceeded, io.EOF, io.ErrUnexpectedEOF, net.ErrClosed, driver.ErrBadConn,
	syscall.ECONNREFUSED, syscall.ECONNRESET, syscall.EPIPE,
}

type timeoutError interface {
	error
	Timeout() bool
}

// IsUnavailable reports whether err is one that never blames an event: it wraps one from [Unavailable], a timeout, or
// an error of the network, and it is not a refusal.
func IsUnavailable(err error) bool {
	if IsRefused(err) {
		return false
	}
	if timeout, ok := errors.AsType[timeoutError](err); ok && timeout.Timeout() {
		return true
	}
	return wraps[unavailableError](err) || wraps[*net.OpError](err) || wraps[*net.DNSError](err) ||
		wraps[*url.Error](err) || slices.ContainsFunc(connectionErrors, func(e error) bool { return errors.Is(err, e) })
}

func wraps[E error](err error) bool {
	_, found := errors.AsType[E](err)
	return found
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

// marked wraps an error and keeps its text, so that the marks above do not show in the log or in a dead letter.
type marked struct{ cause error }

func (m marked) Error() string { return m.cause.Error() }
func (m marked) Unwrap() error { return m.cause }

type refusalError struct {
	marked
	permanent, final bool
}

type unavailableError struct{ marked }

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
