package subscriber

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A batch is fanned out in chunks. These limits on a chunk bound how long the lock is held.
const (
	chunkMessages = 4096
	chunkMatches  = 16384
)

const entriesPerAllocation = 64

// A Batch is polled messages on their way to the subscribers.
type Batch struct {
	Messages []*producer.Message
	// Refusals is nil, or has an element for each message. A message with a refusal, or with a defect, reaches nobody
	// and counts as rejected by all.
	Refusals []error
	// Retained is nil, or has for each message the further bytes that stay in memory until it is advanced.
	Retained []int
	// Tracked adds the messages to the lanes, where they wait for verdicts. Without it they take the fast path.
	Tracked bool
	// QueueSize, if positive, lowers [SetOptions.QueueSize] for these messages, as suits large ones.
	QueueSize int
}

func (b *Batch) refusal(i int) error {
	if b.Refusals != nil && b.Refusals[i] != nil {
		return b.Refusals[i]
	}
	return b.Messages[i].Defect
}

func (b *Batch) slice(start, end int) Batch {
	part := *b
	part.Messages = b.Messages[start:end]
	if b.Refusals != nil {
		part.Refusals = b.Refusals[start:end]
	}
	if b.Retained != nil {
		part.Retained = b.Retained[start:end]
	}
	return part
}

// fanOut is the chunk that Deliver is working on, and the buffers that it reuses from one chunk to the next.
type fanOut struct {
	chunk   Batch
	group   groupShare
	matches []int // the router's positions for all the chunk's messages, end to end
	bounds  []int // those of message i run from bounds[i] to bounds[i+1]

	recipients   []*membership  // of the current message
	newEntries   []*lanes.Entry // not yet added to the lanes
	spareEntries []lanes.Entry
	missReports  []missReport  // gathered under the lock, to be logged outside it
	pauseUntil   time.Duration // when the next poll is due, or zero for at once
}

func (f *fanOut) matchesOf(i int) []int { return f.matches[f.bounds[i]:f.bounds[i+1]] }

// newEntry returns the entry for a run of the chunk's messages.
func (f *fanOut) newEntry(start, end int) *lanes.Entry {
	if len(f.spareEntries) == 0 {
		f.spareEntries = make([]lanes.Entry, entriesPerAllocation)
	}
	entry := &f.spareEntries[0]
	f.spareEntries = f.spareEntries[1:]
	entry.Messages = f.chunk.Messages[start:end]
	if f.chunk.Retained != nil {
		for _, bytes := range f.chunk.Retained[start:end] {
			entry.Retained += bytes
		}
	}
	f.newEntries = append(f.newEntries, entry)
	return entry
}

// Deliver fans a batch out: it queues each message for the members that the set has when that message's turn comes. It
// blocks while a subscriber that needs the next message has a full queue and is within its overflow grace. After an
// error, some of the batch may have been delivered. Calls must not overlap.
func (set *Set) Deliver(ctx context.Context, batch Batch) error {
	switch {
	case batch.Tracked && set.options.Lanes == nil:
		return errors.New("a tracked batch needs SetOptions.Lanes")
	case batch.Refusals != nil && len(batch.Refusals) != len(batch.Messages):
		return fmt.Errorf("the batch has %d refusals for %d messages", len(batch.Refusals), len(batch.Messages))
	case batch.Retained != nil && len(batch.Retained) != len(batch.Messages):
		return fmt.Errorf("the batch has %d retained sizes for %d messages", len(batch.Retained), len(batch.Messages))
	}
	for len(batch.Messages) > 0 {
		delivered, err := set.deliverSome(ctx, batch)
		if err != nil {
			set.mu.Lock()
			set.withGroup = nil
			set.mu.Unlock()
			return err
		}
		batch = batch.slice(delivered, len(batch.Messages))
	}
	return nil
}

// deliverSome fans out as many of a batch's messages as the group deals with in one call, and returns their number.
func (set *Set) deliverSome(ctx context.Context, batch Batch) (int, error) {
	f := &set.fanOut
	defer func() { f.chunk = Batch{} }() // or a quiet stream would keep its last messages in memory
	defer set.endGroupShare()
	batch, err := set.consultGroup(ctx, batch)
	if err != nil {
		return 0, err
	}
	for start := 0; start < len(batch.Messages); start += len(f.chunk.Messages) {
		set.noteSuspension()
		set.updateRouter()
		set.routeChunk(batch, start)
		if err := set.queueChunk(ctx); err != nil {
			return 0, err
		}
	}
	return len(batch.Messages), nil
}

// updateRouter tells the router how the members have changed. It takes the lock, but not while the router indexes them.
func (set *Set) updateRouter() {
	set.mu.Lock()
	added, dropped := set.members.takeChanges()
	set.mu.Unlock()
	set.router.update(added, dropped)
}

// routeChunk makes a chunk of the batch's messages from start on, and finds their matches. It runs without the lock.
func (set *Set) routeChunk(batch Batch, start int) {
	f := &set.fanOut
	matches, bounds := f.matches[:0], f.bounds[:0]
	bounds = append(bounds, 0)
	var selectorErr error
	end := start
	for ; end < len(batch.Messages) && end-start < chunkMessages && len(matches) < chunkMatches; end++ {
		if !set.router.isEmpty() && batch.refusal(end) == nil {
			var err error
			matches, err = set.router.match(matches, batch.Messages[end])
			if err != nil {
				selectorErr = err
			}
		}
		bounds = append(bounds, len(matches))
	}
	f.matches, f.bounds = matches, bounds

	f.chunk, f.group.first = batch.slice(start, end), start
	// The lanes keep parts of this slice and later clear them, so it cannot be the caller's.
	f.chunk.Messages = slices.Clone(f.chunk.Messages)
	if selectorErr != nil {
		set.options.Logger.Error("a selector failed, so the message goes to every subscriber", "error", selectorErr)
	}
}

// queueChunk queues the whole chunk, and waits without the lock whenever a queue is full.
func (set *Set) queueChunk(ctx context.Context) error {
	for start := 0; ; {
		next, graceLeft, err := set.queueUntilFull(start)
		if err != nil {
			return err
		}
		set.logMisses()
		if next == len(set.fanOut.chunk.Messages) {
			return nil
		}
		if err := set.waitForRoom(ctx, graceLeft); err != nil {
			return err
		}
		start = next
	}
}

// queueUntilFull takes the lock and queues the chunk's messages from start on, until a full queue stops it. It returns
// the first message that it has not queued and, if there is one, how much grace the full subscriber has left.
func (set *Set) queueUntilFull(start int) (next int, graceLeft time.Duration, err error) {
	set.mu.Lock()
	defer set.settleAndUnlock()
	if set.state != open {
		return start, 0, ErrSetClosed
	}
	f, now := &set.fanOut, set.now()
	set.tracked, set.blockedBy = f.chunk.Tracked, nil
	set.queueSize = set.options.QueueSize
	if f.chunk.QueueSize > 0 {
		set.queueSize = min(set.queueSize, f.chunk.QueueSize)
	}
	for next = start; next < len(f.chunk.Messages); {
		// The count is read before makeRoom, so that a member which is evicted there still fails this message.
		counted, refusal, end := set.members.routed+f.group.consumers, f.chunk.refusal(next), next+1
		claims := f.group.claimsOn(next)
		var recipients []*membership
		if set.isUnwanted(next) {
			end = set.endOfUnwanted(next)
		} else if refusal == nil {
			recipients = set.recipientsOf(next, claims)
		}
		graceLeft = set.makeRoom(recipients, now)
		if graceLeft > 0 {
			break
		}

		d := delivery{message: f.chunk.Messages[next], queuedAt: now}
		if set.tracked {
			d.entry = f.newEntry(next, end)
		}
		queued := set.enqueue(d, recipients)
		f.group.claims = f.group.claims[len(claims):]
		if set.tracked && refusal != nil {
			d.entry.Outcome = producer.Outcome{Rejected: counted, Reason: refusal.Error()}
		} else if set.tracked {
			d.entry.Awaited = queued
			d.entry.Outcome.Acked = counted - len(recipients) // their routes exclude the message
			d.entry.Outcome.Failed = len(recipients) - queued // they have no working subscriber
			awaitAcks(d.entry, claims)
			set.failIfGroupIsLost(d)
		}
		next = end
	}
	// An eviction above may have given verdicts on these entries. That is safe: they are settled only after this.
	if len(f.newEntries) > 0 {
		set.options.Lanes.Add(f.newEntries)
		clear(f.newEntries)
		f.newEntries = f.newEntries[:0]
	}
	set.dropFromGroup(next - start)
	return next, graceLeft, nil
}

// isUnwanted reports whether message i of the chunk is for no member or consumer, and is not refused.
func (set *Set) isUnwanted(i int) bool {
	f := &set.fanOut
	return f.bounds[i] == f.bounds[i+1] && len(set.members.unindexed) == 0 && f.chunk.refusal(i) == nil &&
		!f.group.isClaimed(i)
}

// endOfUnwanted returns the end of the run of unwanted messages, all of one lane, that starts at first. They have the
// same outcome, so they can share one entry.
func (set *Set) endOfUnwanted(first int) int {
	messages, end := set.fanOut.chunk.Messages, first+1
	for end < len(messages) && set.isUnwanted(end) && messages[end].Lane == messages[first].Lane {
		end++
	}
	return end
}

// recipientsOf returns the members that message i of the chunk is for. The slice is valid until the next call.
func (set *Set) recipientsOf(i int, claims []claim) []*membership {
	f := &set.fanOut
	f.recipients = f.recipients[:0]
	for _, position := range f.matchesOf(i) {
		if m := set.router.members[position]; m.counted {
			f.recipients = append(f.recipients, m)
		}
	}
	for _, c := range claims {
		m := c.member
		if m != nil && !m.counted { // It has been removed, or has rejoined with a new membership.
			m = set.members.byID[m.ID]
		}
		if m != nil && m.counted && m.Forwarded {
			f.recipients = append(f.recipients, m)
		}
	}
	// Members that joined after the chunk was routed get all of it. A subscriber may be given more than its route
	// includes, but never less.
	for _, m := range set.members.unindexed {
		if m.counted {
			f.recipients = append(f.recipients, m)
		}
	}
	return f.recipients
}

// enqueue puts a message in the queue of each recipient that has a working subscriber, and returns how many have.
func (set *Set) enqueue(d delivery, recipients []*membership) (queued int) {
	for _, m := range recipients {
		if s := m.receiver(); s != nil {
			s.queue.Push(d)
			s.wake()
			queued++
		} else if m.Durable {
			set.noteMiss(m, d)
		}
	}
	set.verdicts.awaited += queued
	return queued
}
