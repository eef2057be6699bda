package monitor

import (
	"time"

	"github.com/triggerd/triggerd/producer"
)

// health is what is known of a stream at one moment.
type health struct {
	err       error     // why the stream is down, or nil
	downSince time.Time // when err last changed from nil
	failures  streak    // of the stream, and of its triggers' subscriptions
	announced bool      // since the stream was last down, the log has said that it is connected

	backlog   producer.Backlog
	noBacklog bool      // the source does not report one
	readUpTo  time.Time // nothing that was published before this is still unread
	// behindSince is when the source first gave its present CaughtUpTo while it had messages waiting, or else zero.
	behindSince time.Time
}

func (h *health) setDown(err error) {
	if h.err == nil {
		h.downSince = time.Now()
	}
	h.err = err
	h.announced = false
}

// noteBacklog records the source's answer to a question that was asked at the given time.
func (h *health) noteBacklog(asked time.Time, backlog producer.Backlog) {
	groupIsBehind := backlog.Messages > 0 && backlog.Scope == producer.GroupScope && backlog.CaughtUpTo.Before(asked)
	switch {
	case !groupIsBehind:
		h.behindSince = time.Time{}
	case h.behindSince.IsZero() || backlog.CaughtUpTo.After(h.backlog.CaughtUpTo):
		h.behindSince = asked
	}
	if backlog.Messages == 0 {
		h.readUpTo = asked
	}
	backlog.CaughtUp = backlog.CaughtUp || h.backlog.CaughtUp
	h.backlog = backlog
	h.err = nil
}

// oldestWaiting returns when the oldest message that is not yet acknowledged was published, or zero if there is none.
// outstanding and oldest describe the messages that this node has read.
func (h *health) oldestWaiting(outstanding int, oldest time.Time) time.Time {
	if outstanding == 0 && h.backlog.Messages > 0 {
		oldest = h.readUpTo
	}
	// This node's messages say nothing of those that another node has, or that nobody reads. The group's CaughtUpTo does.
	// A group that keeps up moves that between probes, so it counts only once it has stood still for two of them.
	stillBehind := !h.behindSince.IsZero() && time.Since(h.behindSince) > 2*RunningPeriod
	if stillBehind && (oldest.IsZero() || h.behindSince.Before(oldest)) {
		return h.behindSince
	}
	return oldest
}

// A streak is a run of failures.
type streak struct {
	first, last time.Time
	count       int
	err         error // the last
}

// minStreak keeps two failures that happen to lie far apart from counting as a lasting one.
const minStreak = 3

// add counts a failure. It begins a new streak only if the last failure was both long ago and recovered from. A long
// gap alone is no sign of health, since whatever fails by timing out always leaves one.
func (s *streak) add(err error, recovered bool, longGap time.Duration) {
	now := time.Now()
	if s.count == 0 || recovered && now.Sub(s.last) >= longGap {
		*s = streak{first: now}
	}
	s.last = now
	s.err = err
	s.count++
}

func (s *streak) hasLasted(period time.Duration) bool {
	return s.count >= minStreak && s.last.Sub(s.first) >= period
}
