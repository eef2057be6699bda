package subscriber

import (
	"slices"

	"github.com/triggerd/triggerd/route"
)

// A Member describes one subscriber of a stream.
type Member struct {
	// ID names the subscriber within its stream. It is required.
	ID string
	// Route spares the subscriber the messages that it could not match: they count as acked without reaching it.
	// The zero route takes every message.
	Route route.Route
	// Durable keeps the member in the stream when its subscriber fails or leaves. It is then vacant: until it rejoins or
	// is removed, every message in its route counts as failed, so the broker commits nothing that it has missed.
	// When the broker delivers those messages again, polling backs off.
	Durable bool
}

// A membership is a member's place in a set. That of a durable member outlasts its subscribers.
//
// The router reads Member without the set's lock, so it never changes: a new route takes a new membership. The lock
// guards the other fields.
type membership struct {
	Member
	subscriber *Subscriber // nil before it joins and after it leaves
	counted    bool        // whether outcomes count this member; once false, it stays so
	missed     *missed     // nil unless messages have failed for want of a subscriber since one last joined
}

// receiver returns the subscriber that takes the member's messages, or nil if it has none that works.
func (m *membership) receiver() *Subscriber {
	if m.subscriber == nil || m.subscriber.err != nil {
		return nil
	}
	return m.subscriber
}

func (m *membership) isUncounted() bool { return !m.counted }

// A memberTable holds a set's memberships, and the changes to them that the router has yet to learn of.
type memberTable struct {
	byID    map[string]*membership
	counted int // the memberships that are counted, which is what the counts of an outcome sum to

	unindexed []*membership // added since the last takeChanges; they get every message, whatever their routes
	changes   int           // additions and removals since then
}

// replace adds a membership with no subscriber, in place of any that has the same ID.
func (t *memberTable) replace(member Member) *membership {
	t.remove(member.ID)
	m := &membership{Member: member, counted: true}
	t.byID[member.ID] = m
	t.counted++
	// Changes are taken only when a message comes. If members come and go on a quiet stream, the list would grow without
	// bound.
	if len(t.unindexed) > 2*t.counted {
		t.unindexed = slices.DeleteFunc(t.unindexed, (*membership).isUncounted)
	}
	t.unindexed = append(t.unindexed, m)
	t.changes++
	return m
}

func (t *memberTable) remove(id string) {
	if m := t.byID[id]; m != nil {
		t.stopCounting(m)
		delete(t.byID, id)
	}
}

// stopCounting leaves a member out of all later messages. Its ID stays taken until it is removed.
func (t *memberTable) stopCounting(m *membership) {
	if m.counted {
		m.counted = false
		t.counted--
		t.changes++
	}
}

// takeChanges returns the memberships that were added since its last call, and the number of additions and removals.
func (t *memberTable) takeChanges() (added []*membership, changes int) {
	added, changes = t.unindexed, t.changes
	t.unindexed, t.changes = nil, 0
	return added, changes
}
