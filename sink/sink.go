// Package sink acts on stored events. A [Dispatcher] has each [Sink] follow the store at its own pace, by a durable
// cursor, so slow work never holds up a broker or another sink. The packages below this one are sinks for particular
// destinations, the subprocess pipeline, and handlers in Go.
package sink

import (
	"context"
	"encoding/json"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// A Sink is a destination for events. It should connect on first use, and again after losing its connection.
type Sink interface {
	// Deliver returns nil once the destination has the batch durably. Calls overlap, up to the target's concurrency, but
	// never two that have events with the same key. An event can come again after a crash, so use its ID to make that
	// harmless.
	//
	// An error from [Unavailable], a timeout or an error of the network says that the destination is down, and the batch
	// is tried again for as long as it takes. To blame an event, return an error from [Refused] or [Permanent]; a panic
	// counts as the first, and five within a minute quarantine the sink. Any other error is waited out too, unless an
	// event keeps failing with it while others are delivered, which blames that event. A batch of several that fails as a
	// whole is split until the culprit is found. [EventErrors] spares that.
	Deliver(ctx context.Context, batch *Batch) error
}

// Func adapts a function to a [Sink].
type Func func(ctx context.Context, batch *Batch) error

// Deliver calls f.
func (f Func) Deliver(ctx context.Context, batch *Batch) error { return f(ctx, batch) }

// A Tuned sink suggests how it should be driven. The target's own settings win.
type Tuned interface {
	Tuning() Tuning
}

// A Closer is a sink that holds connections or files. The dispatcher closes it once, after the last delivery.
type Closer interface {
	Close(ctx context.Context) error
}

// Tuning says how a sink is driven. A zero field takes the sink's suggestion, or failing that its default.
type Tuning struct {
	// BatchSize is the most events in one call. The default is 1. A batch is also cut at about 4 MiB of data.
	BatchSize int
	// BatchWait is how long an event waits for its batch to fill. The default is not at all.
	BatchWait time.Duration
	// Concurrency is the most calls at once. The default is 1, which delivers all events in order.
	Concurrency int
	// Timeout is the deadline of one call. The default is 30 seconds. A negative one is for a sink that sets its own.
	Timeout time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Batch is events on their way to one sink. It is valid until Deliver returns. To test a sink, fill in a Batch, pass
// it to Deliver, and read Outputs.
type Batch struct {
	// Sink is the name under which the sink runs.
	Sink string
	// Events are oldest first, and must not be changed. One that is being retried from the dead letters has no cursor.
	Events []persist.Event
	// Checkpoint is how far the sink's cursor may move if this call succeeds. Only a sink that writes to the store itself
	// needs it.
	Checkpoint persist.Cursor

	outputs []Output
}

// An Output is something that a sink passes on to others. It is stored as an event whose trigger is "sink:NAME".
type Output struct {
	// To names the sinks that get it. With none it is only stored.
	To []string
	// Occasion names what caused it, such as the ID of an event. An output is stored once for each occasion and
	// destination, so that work which is done again after a crash passes nothing on twice.
	Occasion string
	Key      []byte
	// Data must be valid JSON.
	Data json.RawMessage
}

// Emit adds an output. If Deliver returns nil or [EventErrors], the outputs are stored before the cursor passes the
// batch; otherwise they are dropped. Emit is not safe for concurrent use.
func (b *Batch) Emit(output Output) { b.outputs = append(b.outputs, output) }

// Outputs returns what has been emitted so far.
func (b *Batch) Outputs() []Output { return b.outputs }
