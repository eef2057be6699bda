package service

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

const (
	// maxSharedTroubles bounds the triggers that a node's report lists as restarting or stalled.
	maxSharedTroubles = 100
	// waitPerVisit keeps the visits to all the triggers to a small share of the time, however many there are.
	waitPerVisit = 100
	// quietVisitPeriod is how often rule sets are visited while no stream's counts change. Only a retried dead letter that
	// no longer matches can then change a rule's.
	quietVisitPeriod = time.Minute
)

// A tally adds the growth of this node's counts to the totals. A unit's counts begin at zero and end with it, so the
// tally keeps each unit until it has read its last. It is safe for concurrent use.
type tally struct {
	table    *totals.Table
	counter  *counts.Counter
	troubles atomic.Pointer[map[string]cluster.TriggerTrouble]

	mu      sync.Mutex // guards the three below, which hold the counts that have been added
	streams map[string]counts.Stream
	sinks   map[*unit]sink.Status
	runners map[*unit]map[string]triggerCounts

	visiting sync.Mutex // held while the triggers are visited, and taken before mu; guards the inner maps of runners
	visitAt  time.Time
	// streamsSeen are the streams' counts at the last two visits. A rule's counts can grow just after its stream's.
	streamsSeen  [2]map[string]counts.Stream
	rulesVisited time.Time
}

type triggerCounts struct{ handled, rejected, crashes int64 }

func newTally(table *totals.Table, counter *counts.Counter) *tally {
	return &tally{
		table: table, counter: counter,
		streams: map[string]counts.Stream{}, sinks: map[*unit]sink.Status{}, runners: map[*unit]map[string]triggerCounts{},
	}
}

// follow takes a unit that is about to start.
func (t *tally) follow(u *unit) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if u.dispatcher != nil {
		t.sinks[u] = sink.Status{}
	} else {
		t.runners[u] = map[string]triggerCounts{}
	}
}

// addStreamsAndSinks is cheap enough to call before each use of the totals.
func (t *tally) addStreamsAndSinks() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for name, now := range t.counter.Streams() {
		subject, last := totals.Subject{Kind: totals.Stream, Name: name}, t.streams[name]
		t.table.Add(subject, totals.Received, now.Received-last.Received)
		t.table.Add(subject, totals.Acknowledged, now.Acknowledged-last.Acknowledged)
		t.table.Add(subject, totals.Events, now.Events-last.Events)
		t.table.Add(subject, totals.DeadLetters, now.DeadLetters-last.DeadLetters)
		t.table.Add(subject, totals.EmptySplits, now.EmptySplits-last.EmptySplits)
		t.streams[name] = now
	}
	for u, last := range t.sinks {
		done := u.isDone() // read first, so that no count follows the last reading
		t.sinks[u] = u.dispatcher.Status()[0]
		t.addSink(last, t.sinks[u])
		if done {
			delete(t.sinks, u)
		}
	}
}

func (t *tally) addSink(last, now sink.Status) {
	subject := totals.Subject{Kind: totals.Sink, Name: now.Name}
	t.table.Add(subject, totals.Delivered, now.Delivered-last.Delivered)
	t.table.Add(subject, totals.DeadLetters, now.DeadLetters-last.DeadLetters)
	t.table.Add(subject, totals.Skipped, now.Skipped-last.Skipped)
	t.table.Add(subject, totals.Retries, now.Retries-last.Retries)
	if now.Delivered == last.Delivered && now.GivenUp >= last.GivenUp {
		t.table.Add(subject, totals.GivenUp, now.GivenUp-last.GivenUp)
	} else if t.table.Get(subject)[totals.GivenUp] != now.GivenUp {
		t.table.Set(subject, totals.GivenUp, now.GivenUp)
	}
}

// addTriggersIfDue is called each second.
func (t *tally) addTriggersIfDue() {
	t.visiting.Lock()
	defer t.visiting.Unlock()
	if time.Now().Before(t.visitAt) {
		return
	}
	streams := maps.Collect(t.counter.Streams())
	quiet := maps.Equal(streams, t.streamsSeen[0]) && time.Since(t.rulesVisited) < quietVisitPeriod
	t.streamsSeen = [2]map[string]counts.Stream{t.streamsSeen[1], streams}
	t.visit(!quiet)
}

// addTriggers visits every trigger.
func (t *tally) addTriggers() {
	t.visiting.Lock()
	defer t.visiting.Unlock()
	t.visit(true)
}

// visit adds the triggers' counts, and notes those that are in trouble. It needs t.visiting.
func (t *tally) visit(withRules bool) {
	began := time.Now()
	if withRules {
		t.rulesVisited = began
	}
	t.mu.Lock()
	runners := maps.Clone(t.runners)
	t.mu.Unlock()

	troubles := map[string]cluster.TriggerTrouble{}
	for u, added := range runners {
		done, known := u.isDone(), 0
		all, visited := withRules || done, u.runner.SeparateTriggers()
		if all {
			visited = u.runner.Triggers()
		}
		for status := range visited {
			if t.addTrigger(added, status, !done) {
				known++
			}
			state, troubled := troubledStates[status.Phase]
			if troubled && !done && len(troubles) < maxSharedTroubles {
				troubles[status.Name] = cluster.TriggerTrouble{State: state, Reason: status.Reason}
			}
		}
		if all && known < len(added) {
			forgetRemoved(added, u.runner)
		}
		if done {
			t.mu.Lock()
			delete(t.runners, u)
			t.mu.Unlock()
		}
	}
	t.troubles.Store(&troubles)
	t.visitAt = began.Add(waitPerVisit * time.Since(began))
}

// addTrigger reports whether the trigger has an entry in added. One that has done nothing costs none.
func (t *tally) addTrigger(added map[string]triggerCounts, status triggers.TriggerStatus, running bool) (known bool) {
	subject := totals.Subject{Kind: totals.Trigger, Name: status.Name}
	// The keys of a trigger that has stopped, or has yet to read its state, are in the store and not in its status.
	hasKeys := running && status.MaxKeys > 0 && status.Phase != triggers.Restarting
	if keys := int64(status.Keys); hasKeys && t.table.Get(subject)[totals.Keys] != keys {
		t.table.Set(subject, totals.Keys, keys)
	}

	last, known := added[status.Name]
	now := triggerCounts{handled: status.Calls, rejected: status.Rejected, crashes: status.Crashes}
	if now == last {
		return known
	}
	t.table.Add(subject, totals.Handled, growth(last.handled, now.handled))
	t.table.Add(subject, totals.Rejected, growth(last.rejected, now.rejected))
	t.table.Add(subject, totals.Crashes, growth(last.crashes, now.crashes))
	added[status.Name] = now
	return true
}

// growth allows for a count that has begun again, as when a trigger's definition is replaced.
func growth(last, now int64) int64 {
	if now < last {
		return now
	}
	return now - last
}

func forgetRemoved(added map[string]triggerCounts, runner *triggers.Runner) {
	for _, name := range slices.Collect(maps.Keys(added)) {
		if _, exists := runner.Trigger(name); !exists {
			delete(added, name)
		}
	}
}

// troubledTriggers returns those of the last visit. The map must not be changed.
func (t *tally) troubledTriggers() map[string]cluster.TriggerTrouble {
	if troubles := t.troubles.Load(); troubles != nil {
		return *troubles
	}
	return nil
}
