package lease

import (
	"time"

	"github.com/triggerd/triggerd/producer"
)

func (w *window[R]) updateProgress(update func(*progress)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	update(&w.progress)
}

// endTick is called once a tick. It returns how many leases have been lost since the last call.
func (w *window[R]) endTick() (lostLeases int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.progress.endTick(w.hasRoom())
	w.health.expire(time.Now())
	lostLeases, w.lostLeases = w.lostLeases, 0
	return lostLeases
}

// noteHeard judges the quiet period, unless the broker shows its oldest message, which is better evidence.
func (w *window[R]) noteHeard() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.health.report(receiving, nil)
	if !w.status.Oldest.IsZero() || w.health.errs[inspecting] != nil {
		return
	}
	if upTo, ok := w.progress.quietUpTo(); ok {
		w.advanceTo(upTo)
	}
}

// noteStatus takes the answer to a call of Inspect that began at asked.
func (w *window[R]) noteStatus(asked time.Time, status Status) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.health.report(inspecting, nil)
	w.status = status
	switch {
	case !status.Oldest.IsZero():
		w.advanceTo(earlier(asked, w.progress.localTime(status.Oldest, time.Now())))
	case status.Exact && status.Messages >= 0 && w.heldThroughout(asked, status.Messages):
		w.advanceTo(asked)
	}
}

// heldThroughout reports whether so many messages have been leased to this source from asked until now. If that is the
// broker's whole count, it had no others.
func (w *window[R]) heldThroughout(asked time.Time, count int64) bool {
	if count > int64(len(w.held)) {
		return false
	}
	now, ids := time.Now(), map[string]struct{}{}
	for _, d := range w.held {
		s := &d.state
		maybeSettled := s.stage == sending || !s.failingSince.IsZero()
		if s.arrived.Before(asked) && s.expires.After(now) && !maybeSettled && !d.isLost() {
			ids[s.id] = struct{}{}
		}
	}
	return count <= int64(len(ids))
}

// advanceTo takes a time before which every message has been settled or is held.
func (w *window[R]) advanceTo(upTo time.Time) {
	p := &w.progress
	p.receivedUpTo = later(p.receivedUpTo, upTo)
	for _, d := range w.held {
		upTo = earlier(upTo, d.state.published)
	}
	p.caughtUpTo = later(p.caughtUpTo, upTo)
}

// hasExpiredLease reports whether a delivery is still held after its lease has run out.
func (w *window[R]) hasExpiredLease() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	for _, d := range w.held {
		if now.After(d.state.expires) {
			return true
		}
	}
	return false
}

func (w *window[R]) backlog() (producer.Backlog, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// Quiet here says nothing of what another node holds.
	backlog := producer.Backlog{Messages: -1, Scope: producer.NodeScope}
	if w.status.Backlog != nil {
		backlog.Scope = w.status.Backlog.Scope
	}
	if err := w.health.err(); err != nil {
		return backlog, err
	}
	if w.status.Backlog != nil {
		return *w.status.Backlog, nil
	}
	backlog.CaughtUpTo = w.progress.caughtUpTo
	backlog.CaughtUp = !backlog.CaughtUpTo.Before(w.progress.opened)
	// Before the source has caught up, timers would take an estimate of zero for proof that nothing is waiting.
	zeroCounts := w.status.Exact || w.status.Estimated && backlog.CaughtUp
	if w.status.Messages > 0 || zeroCounts && w.status.Messages == 0 {
		backlog.Messages = max(w.status.Messages, int64(len(w.held)))
	}
	return backlog, nil
}
