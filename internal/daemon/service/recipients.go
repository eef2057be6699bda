package service

import (
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/cow"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/persist"
)

// removalMemory is how long, at least, a removed trigger keeps its sinks.
const removalMemory = time.Hour

// A recipientTable says which sinks get each trigger's events. Its zero value has no triggers. Only the reconciler
// updates it, and any goroutine may read it.
type recipientTable struct {
	published atomic.Pointer[cow.Map[*recipients]] // by trigger, for those that have any

	planned  cow.Map[*config.Trigger] // those of the last plan
	removals fifo.Queue[removal]      // oldest first
}

type recipients struct{ sinks []string }

// A removal is the sinks that a trigger had when it was removed.
type removal struct {
	trigger string
	had     *recipients
	at      time.Time
}

// update follows a new plan. A trigger that the plan no longer has keeps its sinks for a time, because events that it
// has fired may still be on their way to the store.
func (t *recipientTable) update(next *plan) {
	table := t.load().Edit()
	for t.removals.Len() > 0 && time.Since(t.removals.Front().at) >= removalMemory {
		r := t.removals.Pop()
		if current, _ := table.Get(r.trigger); current == r.had { // Otherwise the trigger has come back.
			table.Delete(r.trigger)
		}
	}
	for name := range cow.Differences(t.planned, next.triggers) {
		trigger, planned := next.triggers.Get(name)
		had, _ := table.Get(name)
		switch {
		case planned && len(trigger.To) > 0:
			table.Set(name, &recipients{trigger.To})
		case planned:
			table.Delete(name)
		case had != nil:
			t.removals.Push(removal{name, had, time.Now()})
		}
	}
	t.planned = next.triggers
	t.published.Store(new(table.Done()))
}

func (t *recipientTable) load() cow.Map[*recipients] {
	if table := t.published.Load(); table != nil {
		return *table
	}
	return cow.Map[*recipients]{}
}

// address names each event's sinks in the event itself. The node that runs a sink may not know of the trigger yet, and
// would otherwise pass over the event.
func (t *recipientTable) address(events []persist.Event) {
	table := t.load()
	for i := range events {
		if to, found := table.Get(events[i].Trigger); found {
			events[i].For = to.sinks
		}
	}
}
