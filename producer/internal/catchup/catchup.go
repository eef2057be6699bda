// Package catchup works out producer.Backlog's CaughtUpTo for a source that can tell where its stream ends. A busy
// stream is never empty, but it does pass the places at which it once ended.
package catchup

import (
	"slices"
	"sync"
	"time"
)

const maxGoals = 64

// A Tracker remembers where a stream ended at various times, until those ends are passed. The zero value is ready,
// and it is safe for concurrent use.
type Tracker[End any] struct {
	mu    sync.Mutex
	goals []goal[End] // oldest first
	upTo  time.Time
}

type goal[End any] struct {
	at  time.Time
	end End
}

// Aim notes that nothing which was waiting at a time lies beyond end. Read the clock before asking for the end.
func (t *Tracker[End]) Aim(at time.Time, end End) {
	t.mu.Lock()
	defer t.mu.Unlock()
	i, _ := slices.BinarySearchFunc(t.goals, at, func(g goal[End], at time.Time) int { return g.at.Compare(at) })
	t.goals = slices.Insert(t.goals, i, goal[End]{at, end})
	if len(t.goals) <= maxGoals {
		return
	}
	// Dropping the goal that leaves the smallest gap keeps the first, the last and an even spread between.
	gap := func(i int) time.Duration { return t.goals[i+1].at.Sub(t.goals[i-1].at) }
	least := 1
	for i := 2; i < len(t.goals)-1; i++ {
		if gap(i) < gap(least) {
			least = i
		}
	}
	t.goals = slices.Delete(t.goals, least, least+1)
}

// Reach returns the latest time whose end has been passed, or zero if there is none yet. It never goes back. passed
// judges by what was known at asOf, so it is not asked about later goals.
func (t *Tracker[End]) Reach(asOf time.Time, passed func(End) bool) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, g := range slices.Backward(t.goals) {
		if !g.at.After(asOf) && passed(g.end) {
			if g.at.After(t.upTo) {
				t.upTo = g.at
			}
			t.goals = slices.Delete(t.goals, 0, i+1)
			break
		}
	}
	return t.upTo
}
