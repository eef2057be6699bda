// Package producer is the contract between triggerd and a message broker.
//
// A [Source] is polled for messages. A [Producer] is a source that is also told how each message ended, so that it
// can acknowledge the broker. Adapters for particular brokers live in the packages below this one.
package producer

import (
	"context"
	"time"
)

// An Opener connects to a broker. It is called once for each poll loop, and again after that loop has failed.
// ctx bounds the call only, not the life of the source. An opener that fails leaves nothing to close.
//
// A source that reads ahead of Poll should keep within the share that budget.FromContext finds in ctx.
type Opener func(ctx context.Context) (Source, error)

// A Source yields the messages of one stream. A source that is not also a [Producer] runs on the fast path: nothing
// is tracked or acknowledged, so a message can be lost in a crash unless the source yields it again.
type Source interface {
	// Poll blocks until it has messages or ctx ends. Calls never overlap. The caller owns the returned slice and
	// messages. ctx bounds the call only: after a cancelled Poll the source must still accept Advance and Close.
	//
	// Any other error ends the stream for all its subscribers, and messages returned with it are dropped, so a
	// source should ride out passing faults itself. io.EOF, not wrapped, reports a stream that has ended: what
	// earlier calls returned is still delivered and advanced. A Poll that returns neither messages nor an error is made
	// again at once.
	Poll(ctx context.Context) ([]*Message, error)

	// Close releases the connection and gives unsettled messages back to the broker. It is called once, after Poll
	// and Advance have returned, unless one of those has ignored its context past the stop deadline.
	Close(ctx context.Context) error
}

// A Producer is a source whose messages are acknowledged. Implementing it is what selects ack mode.
type Producer interface {
	Source

	// Advance settles messages with the broker. The batch is never empty, belongs to one lane, and continues that
	// lane in the order in which Poll returned it. It is valid only during the call. Calls never overlap one
	// another, but do overlap Poll.
	//
	// Use [Policy.Decide] to choose what happens to each message. A broker with cumulative commits must not commit
	// past a message that is to be redelivered, in this batch or in a later one.
	//
	// An error ends the stream; the broker then redelivers whatever was not committed.
	Advance(ctx context.Context, batch []Settled) error
}

// Settled is a message on which every subscriber has given its verdict.
type Settled struct {
	Message *Message
	Outcome Outcome
}

// A RedeliveryReporter is a producer that delivers more messages again than those that failed, as when it rewinds a
// partition. Triggers with state remember those messages until they come, however many others come first.
type RedeliveryReporter interface {
	// Redeliveries is called after each Advance that succeeds, with the same batch. It returns the messages of the batch
	// that will be delivered again. It must not block.
	Redeliveries(batch []Settled) []*Message
}

// A BacklogReporter is a source that can tell how far behind its broker it is. It is what makes lag metrics,
// readiness and draining possible.
type BacklogReporter interface {
	// Backlog asks the broker. An error marks the stream as unhealthy but does not end it. Backlog may overlap any
	// other method, Close included, and is called many times a second while draining.
	Backlog(ctx context.Context) (Backlog, error)
}

// Backlog is the work that a broker still holds for a source.
type Backlog struct {
	// Messages counts what is not yet committed, whether polled or not. It is negative if the broker cannot tell.
	Messages int64
	// CaughtUp reports that every message which was waiting when the source was opened has been committed or
	// dead-lettered or, on the fast path, returned by Poll.
	CaughtUp bool
	// CaughtUpTo is the latest time, by this machine's clock, of which the same can be said: what was waiting then has
	// been dealt with. Timers that stand for "no message came" wait for it, so it should keep moving on a stream that
	// is busy but keeping up. If it is zero, they wait for Messages to be zero instead.
	//
	// Derive it from time.Now with Add, and not with Round, Truncate or UTC. It then keeps its monotonic reading, and
	// stays true when the machine's clock is stepped.
	CaughtUpTo time.Time
	// Scope says which messages CaughtUp and CaughtUpTo speak for. It is the same in every answer of a source.
	Scope Scope
}

// A Scope is the set of messages that a source knows about when it reports how far it has caught up.
type Scope int

const (
	// NodeScope covers the messages that this source can see. Another source of the same stream, as on another node, may
	// still hold older ones. It is the default.
	NodeScope Scope = iota
	// GroupScope covers every message of the stream, whichever source of the consumer group holds it.
	GroupScope
)

// A Pauser is a source that reads ahead of Poll and can be asked not to. Pause is called when back-pressure has kept
// Poll from being called for a while, and Resume before the next Poll. Neither overlaps Poll, and neither may block.
type Pauser interface {
	Pause()
	Resume()
}

// Checkpoints keeps read positions for a source that has no broker to keep them, such as a file. The stores under
// package persist implement it.
type Checkpoints interface {
	// LoadCheckpoint returns what was last saved under name, or nil if nothing was.
	LoadCheckpoint(ctx context.Context, name string) ([]byte, error)
	// SaveCheckpoint returns once value is durable.
	SaveCheckpoint(ctx context.Context, name string, value []byte) error
}
