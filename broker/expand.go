package broker

import (
	"errors"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// An Expansion is what [Stream.Expand] makes of one polled message.
type Expansion struct {
	// Messages reach the subscribers in its place, in order. They must be new, and the manager sets their Lane and
	// Payload. The polled message is settled once they all are, and fails if any does. With none, it is acknowledged.
	Messages []*producer.Message
	// Split says that they are parts of it. A part that is rejected then counts as acknowledged, since the broker's dead
	// letter would hold the other parts too.
	Split bool
	// Refusal, if set, has it reach nobody and count as rejected by all.
	Refusal error

	_ [0]func() // not comparable, so that fields of any type can be added
}

// errNoParts keeps from the subscribers the stand-in of a message that has no parts. The stand-in holds the message's
// place in its lane.
var errNoParts = errors.New("the message has no parts")

// An origin is the Payload of the messages that were made from one polled message. After fan-out only the pump uses it.
type origin struct {
	polled *producer.Message
	parts  []*producer.Message // may be empty, though the lane then has a stand-in
	split  bool
	// waiting counts the messages in the lane that have yet to be advanced, and outcome sums up the others.
	waiting int
	outcome producer.Outcome
	unseen  bool // some part reached no subscriber
}

// expandAndDeliver works through a polled batch some messages at a time, so that what a batch of small messages expands
// to is never all in memory at once.
func (g *group) expandAndDeliver(messages []*producer.Message, tracked bool) error {
	ctx := g.pollCtx
	if !tracked { // What is left of the batch at a stop would not come again.
		ctx = g.workCtx
	}
	for len(messages) > 0 {
		expansions, err := g.stream.Expand(ctx, messages)
		switch {
		case err != nil && ctx.Err() != nil:
			return nil //nolint:nilerr // A stop is no failure, and the broker delivers the rest again.
		case err != nil:
			return fmt.Errorf("expand: %w", err)
		case len(expansions) == 0 || len(expansions) > len(messages):
			return fmt.Errorf("expand: %d expansions for %d messages", len(expansions), len(messages))
		}
		batch, err := batchOf(messages, expansions)
		if err != nil {
			return err
		}
		if err := g.deliver(batch, tracked); err != nil {
			return err
		}
		messages = messages[len(expansions):]
		if len(messages) > 0 && g.lanes.WaitForRoom(ctx) != nil {
			return nil //nolint:nilerr // Only a stop ends the wait.
		}
	}
	return nil
}

func batchOf(polled []*producer.Message, expansions []Expansion) (batch subscriber.Batch, _ error) {
	origins := make([]origin, len(expansions))
	for i, e := range expansions {
		if slices.Contains(e.Messages, nil) || slices.Contains(e.Messages, polled[i]) {
			return batch, errors.New("expand: a message is nil, or is the polled one")
		}
		o := &origins[i]
		*o = origin{polled: polled[i], parts: e.Messages, split: e.Split}
		inLane, refusal := e.Messages, e.Refusal
		switch {
		case refusal != nil:
			o.parts, o.split = nil, false
		case len(inLane) == 0:
			o.split, refusal = true, errNoParts
		}
		if refusal != nil {
			inLane = []*producer.Message{o.polled.With(nil, nil)}
		}
		o.waiting = len(inLane)
		for _, m := range inLane {
			m.Lane, m.Payload = o.polled.Lane, o
			batch.Messages = append(batch.Messages, m)
			batch.Refusals = append(batch.Refusals, refusal)
			batch.Retained = append(batch.Retained, 0)
		}
		last := len(batch.Messages) - 1
		batch.Retained[last] = o.polled.Size()
		if parent := batch.Messages[last].Parent; parent != nil {
			batch.Retained[last] += parent.Size()
		}
	}
	return batch, nil
}

// count adds the outcome of one of the messages in the lane.
func (o *origin) count(part producer.Outcome) {
	o.waiting--
	if o.split {
		part = producer.Outcome{Acked: part.Acked + part.Rejected, Failed: part.Failed}
	}
	o.unseen = o.unseen || part.Acked+part.Failed+part.Rejected == 0
	sum := &o.outcome
	if sum.Rejected == 0 {
		sum.Reason = part.Reason
	}
	sum.Acked, sum.Failed = max(sum.Acked, part.Acked), max(sum.Failed, part.Failed)
	sum.Rejected = max(sum.Rejected, part.Rejected)
}

// settled returns the polled message's outcome, once all have been counted.
func (o *origin) settled() producer.Settled {
	outcome := o.outcome
	if o.unseen {
		outcome.Failed = max(outcome.Failed, 1)
	}
	return producer.Settled{Message: o.polled, Outcome: outcome}
}

// advanceExpanded advances the polled messages whose last part is in the batch. A message's parts follow one another in
// its lane, so that keeps the lane's order.
func (g *group) advanceExpanded(parts []producer.Settled) error {
	var origins []*origin
	var batch []producer.Settled
	for _, part := range parts {
		o := part.Message.Payload.(*origin)
		o.count(part.Outcome)
		if o.waiting == 0 {
			origins, batch = append(origins, o), append(batch, o.settled())
		}
	}
	if len(batch) == 0 {
		return nil
	}
	advance := g.callAdvance(batch)
	describeParts(&advance, origins)
	g.options.OnAdvance(advance)
	for _, o := range origins {
		*o = origin{} // Origins are allocated in blocks, and one that is outstanding would keep all their messages.
	}
	return advance.Err
}

func describeParts(advance *Advance, origins []*origin) {
	comesAgain := make(map[*producer.Message]bool, len(advance.Redelivered))
	for _, m := range advance.Redelivered {
		comesAgain[m] = true
	}
	advance.Parts = make([]producer.Settled, 0, len(origins))
	for i, o := range origins {
		for _, part := range o.parts {
			advance.Parts = append(advance.Parts, producer.Settled{Message: part, Outcome: advance.Batch[i].Outcome})
		}
		switch {
		case len(o.parts) > 0 && comesAgain[o.polled]:
			advance.RedeliveredParts = append(advance.RedeliveredParts, o.parts...)
		case len(o.parts) == 0:
			advance.Parts = append(advance.Parts, advance.Batch[i])
		}
		if len(o.parts) == 0 && o.split && advance.Batch[i].Outcome.Clean() {
			advance.Empty++
		}
	}
}
