package triggers

import (
	"context"
	"encoding/json"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers/internal/state"
)

// A Trigger looks at the messages of one stream and fires events.
type Trigger interface {
	// Handle is called once for each delivery of a message, one call at a time and in the order of delivery. What it
	// fires is stored after it returns nil, and the message is acknowledged after that. A redelivered message must
	// fire the same events in the same order, for the store to recognise them.
	//
	// An error or a panic is a crash. It discards what the call fired, and the call is made again after a backoff,
	// until the message has used up [Config.Attempts] and becomes a dead letter. Five crashes within a minute
	// quarantine the trigger. For a message that can never be handled, use [Call.Reject] and return nil.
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

// A Call is one message or timer for one trigger, and the trigger's answer. It is valid until the trigger returns.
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
	// firstFired is the array behind fired, which spares most triggers an allocation. When fired outgrows it, it still
	// points to the first event's data, and so must be cleared too.
	firstFired [1]Event

	now time.Time // zero until Now is first called
	// The runner sets stateless for a trigger that is not Timed, and the next two for one that is. A Call that a test has
	// made has none of them, and gets a tx when it first needs one.
	stateless bool
	stateful  *stateful
	tx        *state.Txn
	arrival   *arrival // nil unless the trigger is Timed and the message was parked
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

func (c *Call) isEmpty() bool { return len(c.fired) == 0 && !c.rejected }

// discard undoes all that the trigger has done with the call.
func (c *Call) discard() {
	c.clearResult()
	if c.tx != nil {
		c.tx.Reset()
	}
}

// release drops the call's pointers into the message. A message's body may be part of a whole fetch from the broker,
// which an idle trigger would otherwise keep in memory.
func (c *Call) release() {
	c.Message = nil
	c.tx = nil
	c.clearResult()
}

func (c *Call) clearResult() {
	clear(c.fired)
	clear(c.firstFired[:])
	c.fired = c.fired[:0]
	c.rejected = false
}
