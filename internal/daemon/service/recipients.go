package service

import (
	"maps"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// removalMemory is how long, at least, a removed trigger keeps its sinks.
const removalMemory = time.Hour

// A recipientTable says which sinks get each trigger's events. Its zero value has no triggers. Only the reconciler
// updates it, and any goroutine may read it.
type recipientTable struct {
	published atomic.Pointer[map[string][]string] // the sinks, by trigger

	planned map[string][]string // those of the last plan
	removed map[string]removal  // by trigger
}

// A removal is the sinks that a trigger had when it was removed.
type removal struct {
	to []string
	at time.Time
}

// update follows a new plan. A trigger that the plan no longer has keeps its sinks for a time, because events that it
// has fired may still be on their way to the store.
func (t *recipientTable) update(next *plan) {
	if t.removed == nil {
		t.removed = map[string]removal{}
	}
	maps.DeleteFunc(t.removed, func(_ string, r removal) bool { return time.Since(r.at) >= removalMemory })
	for name, to := range t.planned {
		t.removed[name] = removal{to, time.Now()}
	}
	for i := range next.config.Triggers {
		delete(t.removed, next.config.Triggers[i].Name)
	}
	t.planned = next.recipients

	recipients := maps.Clone(next.recipients)
	for name, r := range t.removed {
		recipients[name] = r.to
	}
	t.published.Store(&recipients)
}

// address names each event's sinks in the event itself. The node that runs a sink may not know of the trigger yet, and
// would otherwise pass over the event.
func (t *recipientTable) address(events []persist.Event) {
	recipients := t.published.Load()
	if recipients == nil || len(*recipients) == 0 {
		return
	}
	for i := range events {
		events[i].For = (*recipients)[events[i].Trigger]
	}
}
