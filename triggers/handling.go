package triggers

import (
	"fmt"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A Handling is something that became of one message for one trigger. It is not durable yet when it is reported.
type Handling struct {
	Stream, Trigger string
	// Message must not be changed.
	Message *producer.Message
	// Received is when the message was read from the broker. It is zero for one that was parked, or a dead letter.
	Received time.Time
	Result   Result
	// Events counts those that were fired.
	Events int
	// Reason is why the message was rejected or parked, or what the crash was.
	Reason string

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Result is the kind of a [Handling].
type Result int

const (
	// Fired is a call that fired events.
	Fired Result = iota + 1
	// Rejected is a message that becomes a dead letter, with or without events.
	Rejected
	// Parked is a message that is to wait in the store.
	Parked
	// Crashed is a call that failed.
	Crashed
)

// String returns "fired", "rejected", "parked" or "crashed".
func (r Result) String() string {
	if r < Fired || r > Crashed {
		return fmt.Sprintf("Result(%d)", int(r))
	}
	return [...]string{Fired: "fired", Rejected: "rejected", Parked: "parked", Crashed: "crashed"}[r]
}
