package triggers

import (
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/cow"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers/internal/inline"
)

// A row is one definition of a trigger that a rule set can run: a built-in match trigger.
type row struct {
	entry *entry
	rule  inline.Rule[Call]
	calls atomic.Int64 // by the rule set and by any worker
	id    int          // in the table; the registry's lock guards it
}

// newRow returns nil if the trigger is not one that a rule set can run.
func newRow(e *entry, trigger Trigger) *row {
	rule := inline.RuleOf[Call](trigger)
	if rule == nil {
		return nil
	}
	return &row{entry: e, rule: rule}
}

func (r *row) trigger() Routed { return r.rule.Trigger().(Routed) }

// Route implements [route.Source].
func (r *row) Route() route.Route { return r.trigger().Route(r.entry.stream.format) }

// A ruleTable is a stream's rows at one moment, indexed by their routes. It never changes, so a chunk of messages is
// matched against one version, on several cores and with no lock.
type ruleTable struct {
	rows   cow.Array[*row] // by ID
	routes *route.Table
	count  int
}

// A tableEditor makes the versions of one stream's table. The registry's lock guards it.
type tableEditor struct {
	latest  ruleTable
	freeIDs []int
}

// change makes the next version, at a cost in proportion to the change.
func (t *tableEditor) change(added, removed []*row) ruleTable {
	if len(added)+len(removed) == 0 {
		return t.latest
	}
	rows := make(map[int]*row, len(added)+len(removed))
	removedIDs := make([]int, len(removed))
	for i, r := range removed {
		rows[r.id], removedIDs[i] = nil, r.id
	}
	t.freeIDs = append(t.freeIDs, removedIDs...)
	count := t.latest.count - len(removed)
	entries := make([]route.Entry, len(added))
	for i, r := range added {
		r.id = count // With no ID free, those below this are all in use.
		if last := len(t.freeIDs) - 1; last >= 0 {
			r.id, t.freeIDs = t.freeIDs[last], t.freeIDs[:last]
		}
		rows[r.id], entries[i] = r, route.Entry{ID: r.id, Source: r}
		count++
	}
	t.latest = ruleTable{rows: t.latest.rows.With(rows), routes: t.latest.routes.With(entries, removedIDs), count: count}
	return t.latest
}
