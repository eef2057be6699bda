package persist

import (
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/subscriber"
)

// This file has all the code that counts, measures, joins or divides every kind of row. A new kind is added here, and
// in the stores that write it. The tests of this file fail until each function knows of it.

// A Batch is what one transaction adds.
type Batch struct {
	Events      []Event
	DeadLetters []DeadLetter
	// States are in order of number for each trigger.
	States []StateSegment
	// Resolved lists dead letters to delete. They are deleted first, so DeadLetters may hold new ones with the same IDs.
	Resolved []ID
	// Parked are in the order in which their triggers are to get them. They are added after Unparked has been applied.
	Parked   []Parked
	Unparked []Unpark
}

// A Change is rows that are stored in one transaction. There is one exception: if the store refuses a row and does not
// say which, the change is stored in parts to find it. Even then it is not confirmed until every part is durable.
type Change struct {
	Events      []Event
	DeadLetters []DeadLetter
	States      []StateSegment
	Resolved    []ID
	Parked      []Parked
	Unparked    []Unpark
	// Seq is confirmed once the rows are durable, or else failed. It may be zero.
	Seq subscriber.Seq
}

// Batch returns the change's rows. It does not copy them.
func (c Change) Batch() Batch {
	return Batch{c.Events, c.DeadLetters, c.States, c.Resolved, c.Parked, c.Unparked}
}

// Len counts the rows of every kind.
func (b Batch) Len() int {
	return len(b.Events) + len(b.DeadLetters) + len(b.States) + len(b.Resolved) + len(b.Parked) + len(b.Unparked)
}

// Size returns the bytes of content in the rows: message IDs, topics, keys, bodies, parents, headers, reasons and
// data. It leaves out the names of streams, triggers and sinks, and fields of a fixed size.
func (b Batch) Size() (bytes int) {
	for i := range b.Events {
		bytes += b.Events[i].size()
	}
	for i := range b.DeadLetters {
		bytes += b.DeadLetters[i].size()
	}
	for i := range b.States {
		bytes += len(b.States[i].Data)
	}
	for i := range b.Parked {
		bytes += b.Parked[i].size()
	}
	return bytes
}

// Add appends the rows of another batch, each after those of its own kind.
func (b *Batch) Add(more Batch) {
	b.Events = append(b.Events, more.Events...)
	b.DeadLetters = append(b.DeadLetters, more.DeadLetters...)
	b.States = append(b.States, more.States...)
	b.Resolved = append(b.Resolved, more.Resolved...)
	b.Parked = append(b.Parked, more.Parked...)
	b.Unparked = append(b.Unparked, more.Unparked...)
}

// A rowIndex is a place in a batch: an index into each of its lists.
type rowIndex struct{ event, deadLetter, state, resolved, parked, unparked int }

// end returns the place at which Add would put the next rows.
func (b *Batch) end() rowIndex {
	return rowIndex{len(b.Events), len(b.DeadLetters), len(b.States), len(b.Resolved), len(b.Parked), len(b.Unparked)}
}

// slice returns the rows between two places. Its lists have no spare capacity, so appending to one cannot overwrite the
// rows that follow.
func (b *Batch) slice(from, to rowIndex) Batch {
	return Batch{
		b.Events[from.event:to.event:to.event],
		b.DeadLetters[from.deadLetter:to.deadLetter:to.deadLetter],
		b.States[from.state:to.state:to.state],
		b.Resolved[from.resolved:to.resolved:to.resolved],
		b.Parked[from.parked:to.parked:to.parked],
		b.Unparked[from.unparked:to.unparked:to.unparked],
	}
}

func (e *Event) size() int { return len(e.MessageID) + len(e.Key) + len(e.Data) }

func (d *DeadLetter) size() int {
	return len(d.Reason) + len(d.MessageID) + len(d.Topic) + len(d.Key) + len(d.Body) + len(d.Parent) +
		headerBytes(d.Headers)
}

func (p *Parked) size() int {
	return len(p.MessageID) + len(p.Topic) + len(p.Key) + len(p.Body) + len(p.Parent) + headerBytes(p.Headers)
}

func headerBytes(headers []producer.Header) (size int) {
	for _, h := range headers {
		size += len(h.Name) + len(h.Value)
	}
	return size
}
