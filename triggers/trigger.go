// Package triggers is the contract of a trigger, and the [Runner] that joins triggers to streams and a store.
package triggers

import (
	"context"
	"encoding/json"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

// A Trigger looks at the messages of one stream and fires events.
type Trigger interface {
	// Handle is called once for each delivery of a message, one call at a time and in the order of delivery. What it
	// fires is stored after it returns nil, and the message is acknowledged after that. A redelivered message must
	// fire the same events in the same order, for the store to recognise them.
	//
	// An error or a panic is a crash. It discards what the call fired, and the message is put again after a backoff,
	// until it has used up [Config.Attempts] and becomes a dead letter. Five crashes within a minute quarantine the
	// trigger. For a message that can never be handled, use [Call.Reject] and return nil.
	Handle(ctx context.Context, call *Call) error
}

// Func adapts a function to a [Trigger].
type Func func(ctx context.Context, call *Call) error

// Handle calls f.
func (f Func) Handle(ctx context.Context, call *Call) error { return f(ctx, call) }

// Routed is a trigger that can say which messages it could match, and so is not called for most others.
type Routed interface {
	Trigger
	// Route is called once, with the format of the trigger's stream.
	Route(format Format) route.Route
}

// A Call is one message or timer put to one trigger, and the trigger's answer. It is valid until the trigger returns.
// To test a trigger, fill in a Call, pass it to Handle, and read Fired and Rejection. For one that keeps
// state or timers, use a [Simulation].
type Call struct {
	// Message is shared with the stream's other triggers and must not be changed. Its body is in the stream's format.
	Message *producer.Message
	// Trigger is the name under which the trigger runs.
	Trigger string
	// Stream and Format describe the stream that the message came from.
	Stream string
	Format Format

	fired    []Event
	rejected bool
	reason   string
	// firstFired holds fired for a trigger that fires one event at a time. It keeps a copy when fired outgrows it.
	firstFired [1]Event

	now        time.Time
	keeper     *keeper  // nil unless the runner keeps state for this trigger
	arrival    *arrival // nil unless the message was parked
	table      *keyed.Table
	stateless  bool // the runner keeps no state for this trigger
	usedState  bool
	writes     []write
	writeIndex map[string]int
}

// An Event is what a trigger fires.
type Event struct {
	// Key defaults to that of the message or timer.
	Key []byte
	// Data must be valid JSON, and must not be changed afterwards. Nil stands for null.
	Data json.RawMessage
}

// Fire adds an event to the call's result.
func (c *Call) Fire(event Event) { c.fired = append(c.fired, event) }

// Reject refuses the message for good: it becomes a dead letter of this trigger, stored together with anything that
// the call fires. The first reason stands.
func (c *Call) Reject(reason string) {
	if !c.rejected {
		c.rejected, c.reason = true, reason
	}
}

// Fired returns the events fired so far.
func (c *Call) Fired() []Event { return c.fired }

// Rejection returns the reason given to Reject, and whether it was called.
func (c *Call) Rejection() (reason string, rejected bool) { return c.reason, c.rejected }

func (c *Call) empty() bool { return len(c.fired) == 0 && !c.rejected }

// discard undoes all that the trigger has done with the call.
func (c *Call) discard() {
	clear(c.fired)
	clear(c.firstFired[:])
	clear(c.writes)
	c.fired, c.writes, c.writeIndex, c.usedState, c.rejected = c.fired[:0], c.writes[:0], nil, false, false
}

// release lets go of the message, and of whatever may point into it, while keeping the slices for the next call.
func (c *Call) release() {
	c.Message, c.table = nil, nil
	c.discard()
}
