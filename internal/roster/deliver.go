package roster

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A batch is fanned out in runs of at most this size, which bounds how long the lock is held.
const (
	runMessages = 4096
	runTargets  = 16384
)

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
	run     []routed
	targets []int
	picked  []*seat
}

type routed struct {
	message  *producer.Message
	refusal  error
	from, to int // its part of targets
}

// Deliver fans a batch out to the seats present as each message's turn comes. It blocks while a subscriber that needs
// the next message has a full queue and is within its overflow grace. Calls must not overlap.
func (r *Roster) Deliver(ctx context.Context, batch Batch) error {
	defer func() { clear(r.fanOut.run) }()
	for start := 0; start < len(batch.Messages); start += len(r.fanOut.run) {
		r.excuseIfSuspended()
		r.refreshPlan()
		r.routeRun(batch, start)
		var entries []lanes.Entry
		if batch.Tracked {
			entries = make([]lanes.Entry, len(r.fanOut.run))
		}
		for done := 0; ; {
			var patience time.Duration
			var err error
			if done, patience, err = r.offer(entries, done); err != nil {
				return err
			}
			if done == len(r.fanOut.run) {
				break
			}
			if err := r.waitForRoom(ctx, patience); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Roster) routeRun(batch Batch, start int) {
	f := &r.fanOut
	clear(f.run)
	f.run, f.targets = f.run[:0], f.targets[:0]
	var routeErr error
	for i := start; i < len(batch.Messages) && len(f.run) < runMessages && len(f.targets) < runTargets; i++ {
		next := routed{message: batch.Messages[i], refusal: batch.Messages[i].Defect, from: len(f.targets)}
		if batch.Refusals != nil && batch.Refusals[i] != nil {
			next.refusal = batch.Refusals[i]
		}
		if next.refusal == nil {
			var err error
			if f.targets, err = f.match(f.targets, next.message); err != nil {
				routeErr = err
			}
		}
		next.to = len(f.targets)
		f.run = append(f.run, next)
	}
	if routeErr != nil {
		r.options.Logger.Error("a selector failed, so the message goes to every subscriber", "error", routeErr)
	}
}

// offer delivers the run from start on, until a full queue stops it. It returns how far it came and, if that is not
// the end, how much longer the full subscriber may take. entries is nil on the fast path.
func (r *Roster) offer(entries []lanes.Entry, start int) (done int, patience time.Duration, err error) {
	r.mu.Lock()
	defer r.unlock()
	if r.state != open {
		return start, 0, ErrClosed
	}
	r.tracked, r.blocker = entries != nil, nil
	now := r.now()
	for done = start; done < len(r.fanOut.run); done++ {
		next := &r.fanOut.run[done]
		counted := r.counted
		seats := r.pick(next)
		if patience = r.makeRoom(seats, now); patience > 0 {
			break
		}
		d := delivery{message: next.message, at: now}
		if r.tracked {
			d.entry = &entries[done]
		}
		owed := r.enqueue(d, seats)
		if r.tracked {
			*d.entry = lanes.Entry{Message: next.message, Owed: owed}
			if next.refusal != nil {
				d.entry.Outcome = producer.Outcome{Rejected: counted, Reason: next.refusal.Error()}
			} else {
				d.entry.Outcome = producer.Outcome{Acked: counted - len(seats), Failed: len(seats) - owed}
			}
		}
	}
	if r.tracked {
		r.options.Lanes.Add(entries[start:done])
	}
	return done, patience, nil
}

// pick returns the counted seats that a message is for. The slice is valid until the next call.
func (r *Roster) pick(next *routed) []*seat {
	if next.refusal != nil {
		return nil
	}
	f := &r.fanOut
	f.picked = f.picked[:0]
	for _, position := range f.targets[next.from:next.to] {
		if place := f.seats[position]; place.counted {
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
func (r *Roster) makeRoom(seats []*seat, now time.Duration) time.Duration {
	var overdue []*Subscriber
	for _, place := range seats {
		s := place.receiver()
		if s == nil || s.queue.Len() < r.options.QueueSize {
			continue
		}
		stalledSince := max(s.lastTake, s.queue.Front().at, r.excusedUntil)
		if patience := stalledSince + r.options.OverflowGrace - now; patience > 0 {
			r.blocker = s
			return patience
		}
		overdue = append(overdue, s)
	}
	for _, s := range overdue {
		r.expel(s, ErrOverflow)
	}
	return 0
}

func (r *Roster) enqueue(d delivery, seats []*seat) (owed int) {
	for _, place := range seats {
		if s := place.receiver(); s != nil {
			s.queue.Push(d)
			s.rouse()
			owed++
		}
	}
	r.owed += owed
	return owed
}

// noteRoom wakes Deliver if it waits on s. It lets an eighth of the queue empty first, so that the two do not take
// turns message by message.
func (r *Roster) noteRoom(s *Subscriber) {
	if size := r.options.QueueSize; r.blocker == s && s.queue.Len() < size-size/8 {
		r.blocker = nil
		signal(r.room)
	}
}

func (r *Roster) waitForRoom(ctx context.Context, patience time.Duration) error {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-r.room:
	case <-timer.C:
		r.excuseIfSuspended()
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}
