package sqlstore

import (
	"sync"

	"github.com/triggerd/triggerd/persist"
)

// OwnEvents counts the events between two cursors, all of which this process has stored. It spares reading them back.
type OwnEvents struct {
	After, Through int64
	ByTrigger      map[string]Firings
}

// Firings are some events of one trigger.
type Firings struct {
	Events int64
	// LastMicros is the latest of their times, in microseconds since 1970.
	LastMicros int64
}

// An ownEventCounter counts this process's appends, back to the last one that another process came between. It is safe
// for concurrent use.
type ownEventCounter struct {
	mu        sync.Mutex
	wanted    bool // Nothing is counted for a program that never asks.
	rollbacks int64
	counts    OwnEvents
}

// record takes the events of a commit, which were given the cursors that follow after.
func (c *ownEventCounter) record(events []persist.Event, after, rollbacks int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.wanted || len(events) == 0 {
		return
	}
	if c.counts.ByTrigger == nil || after != c.counts.Through || rollbacks != c.rollbacks {
		c.counts, c.rollbacks = OwnEvents{After: after, ByTrigger: map[string]Firings{}}, rollbacks
	}
	c.counts.Through = after + int64(len(events))
	for i := range events {
		if events[i].Cursor == 0 {
			continue
		}
		firings, micros := c.counts.ByTrigger[events[i].Trigger], Clamp(events[i].Time).UnixMicro()
		if firings.Events == 0 || micros > firings.LastMicros {
			firings.LastMicros = micros
		}
		firings.Events++
		c.counts.ByTrigger[events[i].Trigger] = firings
	}
}

// TakeOwnEvents returns what has been counted since the last call, which may be the zero value.
func (d *Database) TakeOwnEvents() OwnEvents {
	rollbacks, c := d.History.count(), &d.History.ownEvents
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := c.counts
	c.wanted, c.counts = true, OwnEvents{}
	if rollbacks != c.rollbacks {
		return OwnEvents{}
	}
	return counts
}
