package triggers

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/inline"
)

// releasePeriod is how often a busy stream looks for rows that no longer need their workers.
const releasePeriod = time.Second

// A ruleSet runs a stream's rows on its poll loop, as one [subscriber.Group]. It matches a chunk of messages on several
// cores, and then queues the results for the store in the order of the messages.
//
// A row gets a worker while it is held, has parked messages or is costly, and its messages are then forwarded to that.
// Only the rule set takes a worker away, between two chunks, when no message can be on its way to it.
//
// Each subscription has a new ruleSet, so the poll loop of a failed source shares nothing with the next.
type ruleSet struct {
	stream      *stream
	matcher     ruleMatcher
	call        Call
	lastRelease time.Time
}

func newRuleSet(s *stream) *ruleSet {
	onCostly := func(r *row) { s.registry.giveWorker(r.entry) }
	return &ruleSet{stream: s, matcher: ruleMatcher{stream: s, onCostly: onCostly}}
}

// Handle implements [subscriber.Group].
func (r *ruleSet) Handle(ctx context.Context, chunk *subscriber.Chunk) (messages, consumers int, err error) {
	s, now := r.stream, time.Now()
	if now.Sub(r.lastRelease) >= releasePeriod {
		r.lastRelease = now
		s.registry.releaseWorkers(s)
	}
	table := s.beginChunk()
	if table.count == 0 {
		return len(chunk.Messages()), 0, nil
	}
	blocks, messages := r.matcher.match(table, chunk)
	defer r.matcher.release()
	d := &delivery{stream: s, streamName: s.name, place: placeInChunk{chunk: chunk, received: now}}
	for _, hits := range blocks {
		for _, h := range hits {
			d.message, d.place.index = chunk.Messages()[h.message], h.message
			if err := r.carryOut(ctx, h, d); err != nil {
				return 0, 0, err
			}
		}
	}
	return messages, table.count, nil
}

// carryOut queues the result of a hit for the store, or forwards its message.
func (r *ruleSet) carryOut(ctx context.Context, h hit, d *delivery) error {
	e, call := h.row.entry, &r.call
	if e.removed.Load() { // A chunk that waits for the store can outlast a removal by long.
		return nil
	}
	*call = Call{Message: d.message, Trigger: e.name, Stream: d.streamName, Format: d.stream.format}
	call.fired = call.firstFired[:0]
	defer call.release()

	var data []byte
	err := h.err
	if e.own.Load() != nil { // An earlier message may have been forwarded, and this one must not overtake it.
		err = inline.ErrNotQuick
	} else if err == nil {
		data, err = h.row.rule.EventData(call)
	}
	switch {
	case err == nil:
		call.Fire(Event{Data: data})
	case !errors.Is(err, inline.ErrNotQuick):
		call.Reject(err.Error())
	case e.own.Load() != nil || d.stream.registry.giveWorker(e):
		d.place.chunk.Forward(h.message, e.name)
		return nil
	default: // The runner is stopping, or the trigger has just been removed.
		return h.row.handle(ctx, d)
	}
	h.row.calls.Add(1)
	return e.submit(ctx, call, d)
}

// handle calls the row's trigger with no limit on its time, and queues the result for the store.
func (r *row) handle(ctx context.Context, d *delivery) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	call := &Call{Message: d.message, Trigger: r.entry.name, Stream: d.streamName, Format: d.stream.format}
	if err := contain.Call(func() error { return r.trigger().Handle(ctx, call) }); err != nil {
		call.Reject(err.Error())
	}
	r.calls.Add(1)
	if call.isEmpty() && d.resolves == nil {
		return nil
	}
	return r.entry.submit(ctx, call, d)
}
