package subscriber

import (
	"context"
	"slices"
	"time"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A batch is fanned out in runs of at most this size, which bounds how long the lock is held.
const (
	runMessages = 4096
	runTargets  = 16384
)

const entriesPerAllocation = 64

// A Batch is polled messages on their way to the subscribers.
type Batch struct {
	Messages []*producer.Message
	// Refusals is nil, or has an element for each message. A message with a refusal, or with a defect, reaches nobody
	// and counts as rejected by all.
	Refusals []error
	// Tracked selects ack mode.
	Tracked bool
}

// fanOut is the routing plan, and the run of messages being delivered. Routing runs users' selectors, so it happens
// outside the lock, on a snapshot of the seats. A seat added meanwhile gets every message until the next plan.
type fanOut struct {
	plan
	run     Batch // its Messages are a copy, parts of which the lanes keep
	targets []int
	bounds  []int // message i has the targets from bounds[i] to bounds[i+1]
	picked  []*membership
	entries []*lanes.Entry // those that the lanes have yet to be given
	unused  []lanes.Entry
	toLog   []missReport // gathered under the lock, and logged outside it
}

func (b *Batch) refusal(i int) error {
	if b.Refusals != nil && b.Refusals[i] != nil {
		return b.Refusals[i]
	}
	return b.Messages[i].Defect
}

// Deliver fans a batch out to the seats present as each message's turn comes. It blocks while a subscriber that needs
// the next message has a full queue and is within its overflow grace. Calls must not overlap.
func (r *Set) Deliver(ctx context.Context, batch Batch) error {
	run := &r.fanOut.run
	defer func() { *run = Batch{} }()
	for start := 0; start < len(batch.Messages); start += len(run.Messages) {
		r.noteSuspension()
		r.refreshPlan()
		r.routeRun(batch, start)
		for done := 0; ; {
			var graceLeft time.Duration
			var err error
			if done, graceLeft, err = r.offer(done); err != nil {
				return err
			}
			r.logVacancies()
			if done == len(run.Messages) {
				break
			}
			if err := r.waitForRoom(ctx, graceLeft); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Set) routeRun(batch Batch, start int) {
	f := &r.fanOut
	targets, bounds, end := f.targets[:0], f.bounds[:0], start
	bounds = append(bounds, 0)
	var routeErr error
	for ; end < len(batch.Messages) && end-start < runMessages && len(targets) < runTargets; end++ {
		if batch.refusal(end) == nil {
			var err error
			if targets, err = f.match(targets, batch.Messages[end]); err != nil {
				routeErr = err
			}
		}
		bounds = append(bounds, len(targets))
	}
	f.targets, f.bounds = targets, bounds
	f.run = Batch{Messages: slices.Clone(batch.Messages[start:end]), Tracked: batch.Tracked}
	if batch.Refusals != nil {
		f.run.Refusals = batch.Refusals[start:end]
	}
	if routeErr != nil {
		r.options.Logger.Error("a selector failed, so the message goes to every subscriber", "error", routeErr)
	}
}

// offer delivers the run from start on, until a full queue stops it. It returns how far it came and, if that is not
// the end, how much longer the full subscriber may take.
func (r *Set) offer(start int) (done int, graceLeft time.Duration, err error) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	if r.state != open {
		return start, 0, ErrSetClosed
	}
	f, now := &r.fanOut, r.now()
	r.tracked, r.blockedBy = f.run.Tracked, nil
	for done = start; done < len(f.run.Messages); {
		counted, refusal, end := r.counted, f.run.refusal(done), done+1
		var members []*membership
		if r.isUnwanted(done) {
			end = r.unwantedUntil(done)
		} else if refusal == nil {
			members = r.pick(done)
		}
		if graceLeft = r.makeRoom(members, now); graceLeft > 0 {
			break
		}
		d := delivery{message: f.run.Messages[done], at: now}
		if r.tracked {
			d.entry = f.newEntry(f.run.Messages[done:end])
		}
		awaited := r.enqueue(d, members)
		if r.tracked && refusal != nil {
			d.entry.Outcome = producer.Outcome{Rejected: counted, Reason: refusal.Error()}
		} else if r.tracked {
			d.entry.Awaited, d.entry.Outcome.Acked, d.entry.Outcome.Failed = awaited, counted-len(members), len(members)-awaited
		}
		done = end
	}
	r.options.Lanes.Add(f.entries)
	clear(f.entries)
	f.entries = f.entries[:0]
	return done, graceLeft, nil
}

// isUnwanted reports that a message of the run is sound, and that every seat's route excludes it.
func (r *Set) isUnwanted(i int) bool {
	f := &r.fanOut
	return f.bounds[i] == f.bounds[i+1] && len(r.unplanned) == 0 && f.run.refusal(i) == nil
}

// unwantedUntil returns the end of the unwanted messages of one lane that start with the given one. They share an
// entry.
func (r *Set) unwantedUntil(first int) int {
	messages, end := r.fanOut.run.Messages, first+1
	for end < len(messages) && r.isUnwanted(end) && messages[end].Lane == messages[first].Lane {
		end++
	}
	return end
}

func (f *fanOut) newEntry(messages []*producer.Message) *lanes.Entry {
	if len(f.unused) == 0 {
		f.unused = make([]lanes.Entry, entriesPerAllocation)
	}
	e := &f.unused[0]
	e.Messages, f.unused, f.entries = messages, f.unused[1:], append(f.entries, e)
	return e
}

// pick returns the counted seats that a message of the run is for. The slice is valid until the next call.
func (r *Set) pick(i int) []*membership {
	f := &r.fanOut
	f.picked = f.picked[:0]
	for _, position := range f.targets[f.bounds[i]:f.bounds[i+1]] {
		if place := f.members[position]; place.counted {
			f.picked = append(f.picked, place)
		}
	}
	for _, place := range r.unplanned {
		if place.counted {
			f.picked = append(f.picked, place)
		}
	}
	return f.picked
}

// makeRoom returns how long to wait for a full subscriber that still has some grace. If there is none such, it fails
// those that are full and returns zero.
func (r *Set) makeRoom(members []*membership, now time.Duration) time.Duration {
	var overdue []*Subscriber
	for _, place := range members {
		s := place.receiver()
		if s == nil || s.queue.Len() < r.options.QueueSize {
			continue
		}
		if s.endPrefetch(); s.queue.Len() < r.options.QueueSize {
			continue
		}
		stalledSince := max(min(s.lastTake, now), s.queue.Front().at, r.suspendedAt)
		if graceLeft := stalledSince + r.options.OverflowGrace - now; graceLeft > 0 {
			r.blockedBy = s
			return graceLeft
		}
		overdue = append(overdue, s)
	}
	for _, s := range overdue {
		r.evict(s, ErrOverflow)
	}
	return 0
}

func (r *Set) enqueue(d delivery, members []*membership) (awaited int) {
	for _, place := range members {
		if s := place.receiver(); s != nil {
			s.queue.Push(d)
			s.wake()
			awaited++
		} else if place.Durable {
			r.noteMiss(place, d)
		}
	}
	r.awaited += awaited
	return awaited
}

// noteRoom wakes Deliver if it waits on s. It lets an eighth of the queue empty first, so that the two do not take
// turns message by message.
func (r *Set) noteRoom(s *Subscriber) {
	if size := r.options.QueueSize; r.blockedBy == s && s.queue.Len() < size-size/8 {
		r.blockedBy = nil
		signal(r.room)
	}
}

func (r *Set) waitForRoom(ctx context.Context, graceLeft time.Duration) error {
	timer := time.NewTimer(graceLeft)
	defer timer.Stop()
	select {
	case <-r.room:
	case <-timer.C:
		r.noteSuspension()
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}
