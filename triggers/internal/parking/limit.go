package parking

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Limit bounds the parked messages of one stream. The store has the count, which other processes change too, so a
// Limit adds to the last count what has been parked here since. It is safe for concurrent use.
type Limit struct {
	most    int64
	waiters atomic.Int64

	mu      sync.Mutex
	stored  int64 // the last count
	counted int64 // how many of the queued messages that count is known to cover
	queued  int64 // messages that have been given to the writer, ever
	// reserved counts the calls of Reserve that have yet to be finished.
	reserved  int64
	fullSince time.Time     // zero unless Reserve has refused since it last agreed
	changed   chan struct{} // closed when there may be room again; nil while nobody waits
}

// NewLimit returns a limit of most messages.
func NewLimit(most int64) *Limit { return &Limit{most: most} }

// Reserve takes the room for one message, and must then be followed by Finish. If there is none, it returns a channel
// that is closed when that may have changed.
func (l *Limit) Reserve() (changed <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.used() < l.most {
		l.reserved++
		l.fullSince = time.Time{}
		return nil
	}
	if l.fullSince.IsZero() {
		l.fullSince = time.Now()
	}
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}

// Finish says whether the message was given to the writer.
func (l *Limit) Finish(queued bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reserved--
	if queued {
		l.queued++
	} else {
		l.announce()
	}
}

// Queued returns how many messages have been given to the writer, and how many of those the last count covers.
func (l *Limit) Queued() (queued, counted int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.queued, l.counted
}

// NoteCount takes a count of the store's, which began when the first counted of the queued messages were durable. It
// may include some later ones, which then count twice until the next.
func (l *Limit) NoteCount(stored, counted int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stored, l.counted = stored, counted
	if l.used() < l.most {
		l.fullSince = time.Time{}
	}
	l.announce()
}

// Usage returns the last count, the limit, and since when messages have found no room, which may be zero.
func (l *Limit) Usage() (stored, most int64, fullSince time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stored, l.most, l.fullSince
}

// AddWaiter counts a trigger that begins (1) or ceases (-1) to wait for room.
func (l *Limit) AddWaiter(change int64) { l.waiters.Add(change) }

// HasWaiters reports whether any trigger waits for room. It is false for a nil Limit.
func (l *Limit) HasWaiters() bool { return l != nil && l.waiters.Load() > 0 }

func (l *Limit) used() int64 { return l.stored + l.queued - l.counted + l.reserved }

func (l *Limit) announce() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}
