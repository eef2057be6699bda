package triggers

import (
	"context"
	"sync/atomic"

	"github.com/triggerd/triggerd/persist"
)

// An entry is one named trigger, and its counts. It lasts through changes of the trigger's definition, until the
// trigger is removed or moves to another stream. It has a row, a worker, or both:
//
//   - With only a row, its stream's rule set runs it.
//   - With both, the rule set finds its messages, and forwards them to the worker.
//   - With only a worker, it is a subscriber with a route of its own, or has no stream.
type entry struct {
	name   string
	stream *stream // nil for a clock or a loop

	// These change under the registry's lock.
	row     atomic.Pointer[row]
	own     atomic.Pointer[worker]
	removed atomic.Bool

	fired, rejected, crashes atomic.Int64
	lastFired                atomic.Int64 // in nanoseconds since 1970
}

// definition returns the present one, its row if a rule set can run it, and the entry's worker if it has one.
func (e *entry) definition() (Trigger, *row, *worker) {
	// The row is stored before the worker goes, and cleared after one has come. Only if both happen between these loads
	// are both nil.
	for {
		if w := e.own.Load(); w != nil {
			i := w.current()
			return i.trigger, i.row, w
		}
		if r := e.row.Load(); r != nil {
			return r.trigger(), r, nil
		}
	}
}

// submit queues the result of a call without state, bound to its message.
func (e *entry) submit(ctx context.Context, call *Call, d *delivery) error {
	from := d.origin(e.name)
	events := newEventBuffer()
	defer events.release()
	if err := events.fill(from, call.fired); err != nil {
		call.Reject(err.Error())
	}
	change := from.change(events.rows, call)
	change.Resolved = d.resolves
	change.Seq = d.bind(call)
	e.noteResult(d, call, change.Events)
	return d.stream.env.store.Submit(ctx, change)
}

// noteResult counts and reports a call whose result is about to be queued. d is nil for a timer or a start.
func (e *entry) noteResult(d *delivery, call *Call, events []persist.Event) {
	e.countEvents(events)
	switch {
	case call.rejected:
		e.rejected.Add(1)
		e.report(d, Rejected, len(events), call.reason)
	case len(events) > 0:
		e.report(d, Fired, len(events), "")
	}
}

func (e *entry) countEvents(events []persist.Event) {
	if len(events) > 0 {
		e.fired.Add(int64(len(events)))
		e.lastFired.Store(events[0].Time.UnixNano())
	}
}

// report calls [Config.OnHandling], unless d is nil.
func (e *entry) report(d *delivery, result Result, events int, reason string) {
	if d == nil || d.stream.env.config.OnHandling == nil {
		return
	}
	d.stream.env.config.OnHandling(Handling{
		Stream: d.stream.name, Trigger: e.name, Message: d.message, Received: d.received(),
		Result: result, Events: events, Reason: reason,
	})
}
