package subscriber

import (
	"cmp"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// ErrSetClosed is what [Set.Join] and [Set.Deliver] return once the set is no longer open.
var ErrSetClosed = errors.New("the set of subscribers is closed")

// SetOptions configure a [Set]. Every field may be left zero, but tracked messages need Lanes.
type SetOptions struct {
	// Lanes receives each tracked message, and the verdicts on it.
	Lanes *lanes.Set
	// Vacant lists durable members that belong to the stream and have yet to join. Their messages fail until they do.
	Vacant []Member

	// QueueSize bounds the messages that a subscriber has yet to take. The default is 1024.
	QueueSize int
	// OverflowGrace is how long a subscriber with a full queue may take nothing before it gets [ErrOverflow]. With
	// zero it gets that as soon as a message finds its queue full.
	OverflowGrace time.Duration
	// AckTimeout is how long after fan-out a subscriber may take to pass a message and have it confirmed, before it gets
	// [ErrAckTimeout]. The default is 5 minutes.
	AckTimeout time.Duration
	// Suspended reports that the host cannot store anything just now. While it does, neither of those two periods runs.
	Suspended func() bool

	// OnEmpty is called from the Leave or Abort of the last subscriber. It may block until the stream has stopped only if
	// mayWait is true. Otherwise the stream may be waiting for a confirmation from the very goroutine that is leaving.
	OnEmpty func(mayWait bool)
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

func (o SetOptions) withDefaults() SetOptions {
	o.QueueSize = cmp.Or(max(o.QueueSize, 0), 1024)
	o.AckTimeout = cmp.Or(max(o.AckTimeout, 0), 5*time.Minute)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if o.Suspended == nil {
		o.Suspended = func() bool { return false }
	}
	if o.OnEmpty == nil {
		o.OnEmpty = func(bool) {}
	}
	return o
}

// A Set is the subscribers of one stream. A broker.Manager drives it, so a program that uses one needs no set of its
// own. It is safe for concurrent use and starts no goroutine: its owner calls [Set.Run].
type Set struct {
	options SetOptions
	started time.Time     // times are kept as durations since this one, which take a third of the space
	room    chan struct{} // wakes a Deliver that waits for a full queue
	// membersChanged ends the wait of WaitToPoll. An old signal can end one wait early, which does no harm.
	membersChanged chan struct{}

	// Only Deliver and WaitToPoll use these two, so they need no lock.
	router router
	fanOut fanOut

	// mu guards the fields below, and those of the set's subscribers. Whoever may have given a verdict while holding it
	// releases it with settleAndUnlock. Unexported methods need it held, unless they say otherwise.
	mu      sync.Mutex
	state   state
	endErr  error // what a subscriber gets at the end of its queue; nil until End
	tracked bool  // whether the latest batch was tracked
	// queueSize is the bound on each queue for the latest batch.
	queueSize int
	// withGroup is the tracked messages that the group has been given, and that have yet to reach the lanes.
	withGroup []*producer.Message

	members     memberTable
	subscribers map[*Subscriber]struct{} // those that are present, and those that have left but await confirmations
	present     int                      // subscribers that have not left
	prefetching int                      // subscribers whose prefetch is open
	blockedBy   *Subscriber              // the one whose full queue Deliver waits for, if any
	suspendedAt time.Duration            // when Suspended last reported true; no deadline counts from before then

	confirmations confirmations
	verdicts      verdicts
}

// A state is a stage in the life of a set. They follow one another in this order, and any may be skipped.
type state int

const (
	open   state = iota // subscribers may join, and messages are delivered
	ended               // no more messages will come; subscribers finish their queues
	empty               // every subscriber has left; confirmations still count
	frozen              // no verdict counts any more, and subscribers wait for the error that Close brings
	closed              // subscribers have their error
)

// NewSet returns an open set with no subscribers.
func NewSet(options SetOptions) *Set {
	set := &Set{
		options:        options.withDefaults(),
		started:        time.Now(),
		room:           make(chan struct{}, 1),
		membersChanged: make(chan struct{}, 1),
		members:        memberTable{byID: map[string]*membership{}},
		subscribers:    map[*Subscriber]struct{}{},
	}
	for _, member := range options.Vacant {
		set.members.replace(member)
	}
	set.options.Vacant = nil // the table has copied them
	return set
}

// now needs no lock.
func (set *Set) now() time.Duration { return time.Since(set.started) }

// IsOpen reports whether subscribers may still join. A set stops being open at End, Freeze or Close, or when its last
// subscriber leaves.
func (set *Set) IsOpen() bool {
	set.mu.Lock()
	defer set.mu.Unlock()
	return set.state == open
}

// End says that no more messages will come. Each subscriber gets err once it has finished its queue. Verdicts and
// confirmations still count.
func (set *Set) End(err error) {
	set.mu.Lock()
	defer set.mu.Unlock()
	set.state = max(set.state, ended)
	set.endErr = err
	for s := range set.subscribers {
		s.wake()
	}
}

// Freeze stops the counting of verdicts. A message that lacks one is neither acked nor failed, and is never advanced.
// Subscribers block in Next until Close, so that the owner can first advance what is settled, and tell them if that
// fails.
func (set *Set) Freeze() {
	set.mu.Lock()
	defer set.settleAndUnlock()
	set.endPrefetches()
	set.state = max(set.state, frozen)
	chans.Signal(set.room)
}

// Close freezes the set, discards the queues, and makes err the next thing that every subscriber gets. If they had
// finished every message before an End, they get the error of End instead. Only the first call has an effect.
func (set *Set) Close(err error) {
	set.mu.Lock()
	defer set.settleAndUnlock()
	set.endPrefetches()
	set.state = closed
	if set.endErr != nil && set.verdicts.awaited == 0 {
		err = set.endErr
	}
	for s := range set.subscribers {
		if s.err == nil {
			s.end(err)
		}
	}
	clear(set.subscribers)
	set.confirmations = confirmations{}
	chans.Signal(set.room)
}
