package subscriber

import (
	"context"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A Group deals with messages for many consumers that are too quick to need a queue each. It joins as one [Member],
// whose subscriber gets no messages, and only tells of the end of the subscription. A set has at most one group.
type Group interface {
	// Handle deals with the first messages of a chunk, at least one, and is called again with the rest. It runs within
	// [Set.Deliver], before any subscriber gets those messages, and without the set's lock. An error ends the Deliver.
	//
	// Each of the group's consumers counts in a message's outcome: as acked, unless Handle has given the chunk something
	// else for that consumer and message. It must do that in the order of the messages.
	Handle(ctx context.Context, chunk *Chunk) (messages, consumers int, err error)
}

// A Chunk is the messages that a [Group] has yet to deal with. It is valid during one call of Handle. Only Messages and
// IsRefused may be used from several goroutines.
type Chunk struct {
	batch      Batch
	set        *Set
	subscriber *Subscriber // the group's; nil if it has none that works
	claims     []claim
}

// A claim is one consumer's interest in one message of a chunk: a pending ack, or else the member that is to get it.
type claim struct {
	message int
	ack     *pendingAck
	member  *membership
}

// Messages returns the messages, which must not be changed.
func (c *Chunk) Messages() []*producer.Message { return c.batch.Messages }

// IsRefused reports that message i counts as rejected by all, and must be passed over.
func (c *Chunk) IsRefused(i int) bool { return c.batch.refusal(i) != nil }

// Bind is [Subscriber.Bind] for message i and one consumer, which passes the message at once.
func (c *Chunk) Bind(i int, consumer string) Seq { return c.bind(i, consumer, acked) }

// BindReject is [Subscriber.BindReject] in the same way.
func (c *Chunk) BindReject(i int, consumer, reason string) Seq {
	return c.bind(i, consumer, rejected(reason))
}

func (c *Chunk) bind(i int, consumer string, verdict producer.Outcome) Seq {
	set, s := c.set, c.subscriber
	if !c.batch.Tracked {
		return 0
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	if s.err != nil || set.state >= frozen {
		return 0 // The whole chunk fails, or is never advanced.
	}
	// The message is in no lane yet, so the ack gets its entry later, unless it has finished by then.
	ack := &pendingAck{subscriber: s, holder: consumer, queuedAt: set.now(), verdict: verdict, passed: true}
	s.pendingAcks.Push(ack)
	set.verdicts.awaited++
	c.claims = append(c.claims, claim{message: i, ack: ack})
	return set.confirmations.bind(ack)
}

// Forward has message i queued for a consumer that has joined the set as a [Member] with Forwarded. The message fails
// if there is no such member.
func (c *Chunk) Forward(i int, consumer string) {
	c.set.mu.Lock()
	defer c.set.mu.Unlock()
	m := c.set.members.byID[consumer]
	if m == nil || !m.Forwarded {
		m = &membership{Member: Member{Forwarded: true}, counted: true}
	}
	c.claims = append(c.claims, claim{message: i, member: m})
}

// groupShare is what the group has made of the messages that are being fanned out.
type groupShare struct {
	chunk     Chunk
	member    *membership // nil if the set had no group
	consumers int
	first     int     // the place in the group's chunk of the fan-out's first message
	claims    []claim // those on the messages that have yet to be queued
}

// consultGroup has the group, if there is one, deal with the front of a batch, and returns that part of it. It runs
// without the lock.
func (set *Set) consultGroup(ctx context.Context, batch Batch) (Batch, error) {
	g := &set.fanOut.group
	set.mu.Lock()
	*g = groupShare{member: set.members.group, chunk: Chunk{batch: batch, set: set, claims: g.chunk.claims[:0]}}
	if g.member != nil {
		g.chunk.subscriber = g.member.receiver()
	}
	if g.chunk.subscriber != nil && batch.Tracked {
		set.withGroup = batch.Messages
	}
	set.mu.Unlock()
	if g.chunk.subscriber == nil {
		return batch, nil
	}
	messages, consumers, err := g.member.Group.Handle(ctx, &g.chunk)
	g.consumers, g.claims = consumers, g.chunk.claims
	switch {
	case err != nil:
		return Batch{}, err
	case messages < 1 || messages > len(batch.Messages):
		return Batch{}, fmt.Errorf("the group dealt with %d of %d messages", messages, len(batch.Messages))
	case len(g.claims) > 0 && g.claims[len(g.claims)-1].message >= messages:
		return Batch{}, errors.New("the group bound or forwarded a message that it has not dealt with")
	}
	return batch.slice(0, messages), nil
}

// dropFromGroup takes up to count messages from the front of withGroup.
func (set *Set) dropFromGroup(count int) {
	if count < len(set.withGroup) {
		set.withGroup = set.withGroup[count:]
	} else {
		set.withGroup = nil // An empty slice would keep the batch in memory.
	}
}

// endGroupShare drops the pointers into the batch, which a quiet stream would otherwise keep in memory. After an error,
// it stops waiting for the Seqs of messages that have reached no lane. It runs without the lock.
func (set *Set) endGroupShare() {
	g := &set.fanOut.group
	if len(g.claims) > 0 {
		set.mu.Lock()
		for _, c := range g.claims {
			if c.ack != nil && !c.ack.finished {
				set.finish(c.ack, failed)
			}
		}
		set.settleAndUnlock()
	}
	claims := g.chunk.claims
	clear(claims)
	if cap(claims) > chunkMatches {
		claims = nil
	}
	*g = groupShare{chunk: Chunk{claims: claims[:0]}}
}

// failIfGroupIsLost fails a message if the group has lost its subscriber, before or since it was consulted. The message
// may have been for one of its consumers.
func (set *Set) failIfGroupIsLost(d delivery) {
	g := &set.fanOut.group
	if g.member == nil || g.chunk.subscriber != nil && g.chunk.subscriber.err == nil {
		return
	}
	d.entry.Outcome.Acked = max(d.entry.Outcome.Acked-1, 0)
	d.entry.Outcome.Failed++
	if g.member.Durable && g.member.receiver() == nil {
		set.noteMiss(g.member, d)
	}
}

// claimsOn returns the claims on message i of the fan-out, which must be the next to be queued.
func (g *groupShare) claimsOn(i int) []claim {
	count := 0
	for count < len(g.claims) && g.claims[count].message <= g.first+i {
		count++
	}
	return g.claims[:count]
}

// isClaimed reports whether there is a claim on any of the messages up to i that have yet to be queued.
func (g *groupShare) isClaimed(i int) bool {
	return len(g.claims) > 0 && g.claims[0].message <= g.first+i
}

// awaitAcks makes an entry, which counts all the group's consumers as acked, wait for those that have bound a Seq.
func awaitAcks(entry *lanes.Entry, claims []claim) {
	for _, c := range claims {
		if c.ack == nil {
			continue
		}
		entry.Outcome.Acked--
		if c.ack.finished {
			entry.Count(c.ack.verdict)
		} else {
			c.ack.entry = entry
			entry.Awaited++
		}
	}
}
