package sink

import "time"

const (
	// The budget is topped up to baseProbeBudget when an event becomes undecided, at most once in budgetPeriod.
	baseProbeBudget = 2 * time.Second
	budgetPeriod    = time.Minute
	// budgetPerSuspect is added for each event that fails alone, since rechecking many events takes longer.
	budgetPerSuspect = 25 * time.Millisecond
)

// A probeBudget is the time for which untried events may still be kept back, to serve as probes later. Keeping them
// back delays good events. So only an event's first failures add to the budget, and one that goes on failing cannot go
// on delaying the others. The window's lock guards it.
type probeBudget struct {
	left      time.Duration
	renewedAt time.Time
	usedSince time.Time // zero unless it is being used up
}

func (p *probeBudget) renew() {
	if time.Since(p.renewedAt) >= budgetPeriod {
		p.update(false)
		p.left, p.renewedAt = max(p.left, baseProbeBudget), time.Now()
	}
}

// update deducts the time that has been used, and notes whether more is used from now on.
func (p *probeBudget) update(inUse bool) {
	if !p.usedSince.IsZero() {
		p.left = max(p.left-time.Since(p.usedSince), 0)
		p.usedSince = time.Time{}
	}
	if inUse {
		p.usedSince = time.Now()
	}
}

// chargeProbeBudget counts the time in which keeping probes can delay a call or make its batch smaller.
func (w *window) chargeProbeBudget() {
	s, e := &w.scheduler, &w.evidence
	ready, batchLimit := len(s.ready[untried]), w.target.BatchSize
	if ready > 0 {
		batchLimit = s.ready[untried][0].items[0].batchLimit
	}
	e.probeBudget.update(e.wantsProbes() && ready+s.busy[untried] > 0 && ready < e.reserve()+batchLimit)
	// Time that was added for events which are now decided is taken back, or the others could use it to delay good events.
	e.probeBudget.left = min(e.probeBudget.left, baseProbeBudget+time.Duration(e.undecided)*budgetPerSuspect)
}
