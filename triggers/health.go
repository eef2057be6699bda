package triggers

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/producer"
)

var errNotConnected = errors.New("not connected yet")

// health is what is known of one stream's state.
type health struct {
	mu sync.Mutex
	healthState

	tracked atomic.Bool // the source is a producer
	moved   atomic.Bool // since the stream last failed it has been advanced or, on the fast path, polled
	// failedMessages counts the occasions on which messages may have been left for the broker to deliver again.
	failedMessages atomic.Int64
}

type healthState struct {
	err       error     // why the stream is down, or nil
	downSince time.Time // when err last went from nil
	failures  streak    // of the stream and of its triggers
	backlog   producer.Backlog
	blind     bool      // the source reports no backlog
	readUpTo  time.Time // nothing published before this is still unread
	announced bool      // the log has said that the stream is connected, since it was last down
	// behindSince is when the source first gave its present CaughtUpTo while it had messages waiting, or else zero.
	behindSince time.Time
}

// A streak is a run of failures. Only a long gap in which the last failure was overcome ends it, since what fails by
// timing out always leaves long gaps.
type streak struct {
	first, last time.Time
	count       int
	err         error
}

func (s *streak) add(err error, gap time.Duration, overcame bool) {
	now := time.Now()
	if s.count == 0 || overcame && now.Sub(s.last) >= gap {
		*s = streak{first: now}
	}
	s.last, s.err = now, err
	s.count++
}

func unconnected(stream string) healthState {
	return healthState{err: fmt.Errorf("stream %q: %w", stream, errNotConnected), backlog: producer.Backlog{Messages: -1}}
}

func (h *health) snapshot() healthState {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.healthState
}

func (h *health) update(change func(*healthState)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.healthState)
}

func (h *healthState) setDown(err error) {
	if h.err == nil {
		h.downSince = time.Now()
	}
	h.err, h.announced = err, false
}

// noteBacklog records an answer of the source's.
func (h *healthState) noteBacklog(asked time.Time, backlog producer.Backlog) {
	switch {
	case backlog.Messages <= 0 || backlog.Scope != producer.GroupScope || !backlog.CaughtUpTo.Before(asked):
		h.behindSince = time.Time{}
	case h.behindSince.IsZero() || backlog.CaughtUpTo.After(h.backlog.CaughtUpTo):
		h.behindSince = asked
	}
	if backlog.Messages == 0 {
		h.readUpTo = asked
	}
	backlog.CaughtUp = backlog.CaughtUp || h.backlog.CaughtUp
	h.err, h.backlog = nil, backlog
}

// oldestWaiting returns when the oldest message that is not yet acknowledged was published, or zero if there is none.
// outstanding and oldest describe those that this node holds.
func (h *healthState) oldestWaiting(outstanding int, oldest time.Time) time.Time {
	if outstanding == 0 && h.backlog.Messages > 0 {
		oldest = h.readUpTo
	}
	// This node's own messages say nothing of those that another holds, or that nobody reads. A group that is keeping up
	// passes each probe by the next, so only a standstill that outlasts two of them counts.
	stillBehind := !h.behindSince.IsZero() && time.Since(h.behindSince) > 2*runningProbePeriod
	if stillBehind && (oldest.IsZero() || h.behindSince.Before(oldest)) {
		return h.behindSince
	}
	return oldest
}

func (h *health) noteStreamFailure(err error, gap time.Duration) {
	moved := h.moved.Swap(false)
	h.update(func(h *healthState) {
		h.setDown(err)
		h.failures.add(err, gap, moved)
	})
}

func (h *health) noteTriggerFailure(err error, gap time.Duration) {
	h.update(func(h *healthState) {
		h.failures.add(err, gap, true)
		if errors.Is(h.err, errNotConnected) { // a stream closes when all its triggers fail, perhaps before any probe
			h.err = fmt.Errorf("%w: %w", errNotConnected, err)
		}
	})
}

func (h *health) notePolled(published time.Time) {
	if !h.tracked.Load() {
		h.moved.Store(true)
	}
	h.update(func(h *healthState) {
		if published.After(h.readUpTo) {
			h.readUpTo = published
		}
	})
}
