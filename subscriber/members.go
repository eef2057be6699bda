package subscriber

import (
	"slices"

	"github.com/triggerd/triggerd/route"
)

// A Member describes one subscriber of a stream.
type Member struct {
	// ID names the subscriber within its stream. Only a group's may be empty.
	ID string
	// Route spares the subscriber the messages that it could not match: they count as acked without reaching it.
	// The zero route takes every message.
	Route route.Route
	// Durable keeps the member in the stream when its subscriber fails or leaves. It is then vacant: until it rejoins or
	// is removed, every message in its route counts as failed, so the broker commits nothing that it has missed.
	// When the broker delivers those messages again, polling backs off.
	Durable bool

	// Group, if set, makes the member stand for that group's consumers, and Route is then unused. Its type must be
	// comparable, as a pointer is.
	Group Group
	// Forwarded is for one of the group's consumers that needs a queue after all. It gets the messages that the group
	// forwards, in place of those in Route, until it is rerouted.
	Forwarded bool
}

func (m *Member) isRouted() bool { return m.Group == nil && !m.Forwarded }

// A membership is a member's place in a set. That of a durable member outlasts its subscribers.
//
// The router reads Member without the set's lock, so it never changes: a new route takes a new membership. The lock
// guards the other fields.
type membership struct {
	Member
	subscriber *Subscriber // nil before it joins and after it leaves
	counted    bool        // whether outcomes count this member; once false, it stays so
	indexed    bool        // whether the router has taken it
	position   int         // in the router, which alone uses this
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
	byID  map[string]*membership
	group *membership // nil if there is none
	// routed is how many routed memberships are counted. With the group's consumers, that is what the counts of an
	// outcome sum to.
	routed int

	unindexed []*membership // added since the last takeChanges; they get every message, whatever their routes
	dropped   []*membership // taken earlier, and no longer counted
}

// replace adds a membership with no subscriber, in place of any that has the same ID.
func (t *memberTable) replace(member Member) *membership {
	t.remove(member.ID)
	m := &membership{Member: member, counted: true}
	t.byID[member.ID] = m
	if member.Group != nil {
		t.group = m
	}
	if !member.isRouted() {
		return m
	}
	t.routed++
	// Changes are taken only when a message comes. If members come and go on a quiet stream, the list would grow without
	// bound.
	if len(t.unindexed) > 2*t.routed {
		t.unindexed = slices.DeleteFunc(t.unindexed, (*membership).isUncounted)
	}
	t.unindexed = append(t.unindexed, m)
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
	if !m.counted {
		return
	}
	m.counted = false
	if m == t.group {
		t.group = nil
	}
	if m.isRouted() {
		t.routed--
	}
	if m.indexed {
		t.dropped = append(t.dropped, m)
	}
}

// takeChanges returns the routed memberships that have been added since its last call, and those of earlier calls that
// are no longer counted.
func (t *memberTable) takeChanges() (added, dropped []*membership) {
	added, dropped = slices.DeleteFunc(t.unindexed, (*membership).isUncounted), t.dropped
	t.unindexed, t.dropped = nil, nil
	for _, m := range added {
		m.indexed = true
	}
	return added, dropped
}
