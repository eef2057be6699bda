package sink

import "time"

const (
	// basePatience is what an event that falls in doubt brings the patience up to, at most once in patiencePeriod.
	basePatience   = 2 * time.Second
	patiencePeriod = time.Minute
	// patiencePerSuspect is added for each event that fails alone, since the trials of many events take longer.
	patiencePerSuspect = 25 * time.Millisecond
)

// Patience is the time for which untried events may still be kept back as witnesses. Only an event's first failures add
// to it, so one that goes on failing, however slowly, cannot go on delaying the others. The window's lock guards it.
type patience struct {
	left      time.Duration
	renewedAt time.Time
	usedSince time.Time // zero unless it is being used up
}

func (p *patience) renew() {
	if time.Since(p.renewedAt) >= patiencePeriod {
		p.update(false)
		p.left, p.renewedAt = max(p.left, basePatience), time.Now()
	}
}

// update deducts the time that has been used, and notes whether more is used from now on.
func (p *patience) update(inUse bool) {
	if !p.usedSince.IsZero() {
		p.left = max(p.left-time.Since(p.usedSince), 0)
		p.usedSince = time.Time{}
	}
	if inUse {
		p.usedSince = time.Now()
	}
}

// usePatience counts the time in which keeping witnesses can delay a call or make its batch smaller.
func (w *window) usePatience() {
	s, e := &w.schedule, &w.evidence
	ready, batchLimit := len(s.ready[untried]), w.target.BatchSize
	if ready > 0 {
		batchLimit = s.ready[untried][0].items[0].batchLimit
	}
	e.patience.update(e.wantsWitnesses() && ready+s.busy[untried] > 0 && ready < e.reserve()+batchLimit)
	// What was added for events that are no longer in doubt does not pass to those that still are.
	e.patience.left = min(e.patience.left, basePatience+time.Duration(e.doubted)*patiencePerSuspect)
}
