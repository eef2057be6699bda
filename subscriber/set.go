package subscriber

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// A Roster is the subscribers of one stream. They share its lock, so fanning out a batch takes one lock however many
// of them it reaches. It is safe for concurrent use and owns no goroutine.
type Set struct {
	options SetOptions
	epoch   time.Time
	room    chan struct{} // wakes Deliver
	fanOut  fanOut        // belongs to Deliver

	mu          sync.Mutex
	state       state
	endErr      error // what a subscriber gets at the end of its queue; nil unless the stream has ended
	tracked     bool  // whether messages are delivered in ack mode
	members     map[string]*membership
	counted     int                      // seats that a message's outcome counts
	present     int                      // subscribers that have not left
	unplanned   []*membership            // seats added since the routing plan was made
	changes     int                      // seats added or removed since then
	subscribers map[*Subscriber]struct{} // present, or gone but awaiting confirmations
	unconfirmed confirmations
	prefetching int             // subscribers whose stride is open
	awaited     int             // deliveries that lack a verdict
	verdicts    []lanes.Verdict // handed to the lanes on unlock
	idle        chan struct{}   // closed when nothing is owed; nil while nobody waits
	blockedBy   *Subscriber     // whose full queue Deliver waits on
	suspendedAt time.Duration   // deadlines count from no earlier than this
}

// Options configure a roster. None has a default.
type SetOptions struct {
	// Lanes receives the entries and verdicts of tracked messages.
	Lanes    *lanes.Set
	Sequence *Sequence
	Logger   *slog.Logger
	// QueueSize, AckTimeout, OverflowGrace and Suspended are as in broker.Options, except that a grace of zero fails a
	// full subscriber at once.
	QueueSize     int
	AckTimeout    time.Duration
	OverflowGrace time.Duration
	Suspended     func() bool
	// OnDeserted is called, without the lock, by the last subscriber to leave. It may wait for the stream to stop only if
	// mayWait is set.
	OnEmpty func(mayWait bool)
}

// The states follow one another in this order, and any may be skipped.
type state int

const (
	open   state = iota
	ended        // no more messages will come; subscribers finish their queues
	empty        // everyone has left; confirmations still count
	frozen       // nothing counts, and subscribers wait to hear why
	closed       // subscribers have their error
)

// New returns an open roster with no subscribers.
func NewSet(options SetOptions) *Set {
	return &Set{
		options:     options,
		epoch:       time.Now(),
		room:        make(chan struct{}, 1),
		members:     map[string]*membership{},
		subscribers: map[*Subscriber]struct{}{},
		unconfirmed: confirmations{pages: map[Seq]*seqPage{}},
	}
}

func (r *Set) now() time.Duration { return time.Since(r.epoch) }

// unlock releases the lock, first handing over the verdicts given under it, so that the pump sees them together.
func (r *Set) settleAndUnlock() {
	r.settle()
	if r.idle != nil && r.isIdle() {
		close(r.idle)
		r.idle = nil
	}
	r.mu.Unlock()
}

func (r *Set) settle() {
	if len(r.verdicts) > 0 {
		if r.state < frozen {
			r.options.Lanes.Settle(r.verdicts)
		}
		clear(r.verdicts)
		r.verdicts = r.verdicts[:0]
	}
}

func (r *Set) giveVerdict(entry *lanes.Entry, verdict producer.Outcome) {
	r.awaited--
	if entry != nil {
		r.verdicts = append(r.verdicts, lanes.Verdict{Entry: entry, Outcome: verdict})
	}
}

func (r *Set) isIdle() bool { return r.awaited == 0 || r.state >= frozen }

// WaitUntilIdle blocks until every delivered message has its verdicts, or none can be given any more.
func (r *Set) WaitUntilIdle(ctx context.Context) error {
	r.mu.Lock()
	if r.idle == nil {
		r.idle = make(chan struct{})
	}
	idle := r.idle
	r.settleAndUnlock()

	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Expire fails every subscriber that has owed a verdict for the ack timeout or longer. Call it periodically.
func (r *Set) Expire() {
	r.noteSuspension()
	r.mu.Lock()
	defer r.settleAndUnlock()
	if r.state >= frozen {
		return
	}
	r.endPrefetches()
	now := r.now()
	for s := range r.subscribers {
		at, owes := s.oldestUnfinished()
		switch {
		case !owes:
			s.queue.Trim()
			s.pendingAcks.Trim()
		case r.tracked && now-max(at, r.suspendedAt) >= r.options.AckTimeout:
			r.evict(s, ErrAckTimeout)
		case r.state == ended && now-max(at, s.lastTake, r.suspendedAt) >= r.options.AckTimeout:
			r.evict(s, ErrAckTimeout) // the fast path has no other deadline, and the source stays open for this queue
		}
	}
}

func (r *Set) noteSuspension() {
	if r.options.Suspended() {
		r.mu.Lock()
		defer r.settleAndUnlock()
		r.suspendedAt = r.now()
	}
}

// expel fails everything that s owes. Unless it has already left, it gets err and no more messages.
func (r *Set) evict(s *Subscriber, err error) {
	if s.err == nil {
		s.end(err)
		if !s.membership.Durable {
			r.uncount(s.membership)
		}
	}
	for s.pendingAcks.Len() > 0 {
		r.finish(s.pendingAcks.Front(), failed)
	}
}

// End bars new subscribers, and has each present one get err once it has finished its queue. Verdicts and confirmations
// still count.
func (r *Set) End(err error) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	r.state = max(r.state, ended)
	r.endErr = err
	for s := range r.subscribers {
		s.wake()
	}
}

// HasUnpassed reports whether some subscriber has yet to pass a message that was fanned out by the given time.
func (r *Set) HasUnpassed(by time.Time) bool {
	r.mu.Lock()
	defer r.settleAndUnlock()
	if r.isIdle() {
		return false
	}
	r.endPrefetches()
	for s := range r.subscribers {
		if at, ok := s.oldestUnpassed(); ok && at <= by.Sub(r.epoch) {
			return true
		}
	}
	return false
}

// Freeze stops the counting: whatever lacks a verdict is abandoned, neither acked nor failed, and subscribers block in
// Next until Close.
func (r *Set) Freeze() {
	r.mu.Lock()
	defer r.settleAndUnlock()
	r.endPrefetches()
	r.state = max(r.state, frozen)
	signal(r.room)
}

// Close freezes the roster, discards the queues, and makes err the next thing that every subscriber sees, unless they
// have finished a stream that has ended. Only the first call has an effect.
func (r *Set) Close(err error) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	r.endPrefetches()
	r.state = closed
	if r.endErr != nil && r.awaited == 0 {
		err = r.endErr
	}
	for s := range r.subscribers {
		if s.err == nil {
			s.end(err)
		}
	}
	clear(r.subscribers)
	r.unconfirmed = confirmations{}
	signal(r.room)
}

// Present returns the number of subscribers that have not left, and whether more may join.
func (r *Set) Present() (subscribers int, joinable bool) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	return r.present, r.state == open
}
