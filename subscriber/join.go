package subscriber

import (
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/route"
)

// ErrDuplicate reports an ID that is already subscribed to the stream.
var ErrDuplicate = errors.New("already subscribed")

// Join adds the members as one: all of them or none, and no message reaches only some. It returns their subscribers in
// the same order.
func (set *Set) Join(members []Member) ([]*Subscriber, error) {
	set.mu.Lock()
	defer set.mu.Unlock()
	if err := set.checkJoin(members); err != nil {
		return nil, err
	}
	subscribers := make([]*Subscriber, len(members))
	for i, member := range members {
		// A durable member that rejoins unchanged keeps its membership, so the router has nothing to index again.
		m := set.members.byID[member.ID]
		if m == nil || m.Member != member {
			m = set.members.replace(member)
		}
		s := &Subscriber{set: set, id: member.ID, membership: m}
		m.subscriber, m.missed = s, nil
		set.subscribers[s] = struct{}{}
		subscribers[i] = s
	}
	set.present += len(members)
	chans.Signal(set.membersChanged)
	return subscribers, nil
}

func (set *Set) checkJoin(members []Member) error {
	if set.state != open {
		return ErrSetClosed
	}
	joining := make(map[string]bool, len(members))
	group := set.members.group
	for _, member := range members {
		switch {
		case member.Group == nil && member.ID == "":
			return errors.New("a subscriber has no ID")
		case member.Group != nil && group != nil && group.ID != member.ID:
			return fmt.Errorf("subscriber %q: the stream already has a group", member.ID)
		case member.Group != nil:
			group = &membership{Member: member}
		}
		existing := set.members.byID[member.ID]
		if joining[member.ID] || existing != nil && existing.subscriber != nil {
			return fmt.Errorf("subscriber %q: %w", member.ID, ErrDuplicate)
		}
		joining[member.ID] = true
	}
	return nil
}

// Reroute changes a member's route from the next message on. Its subscriber stays, with the messages that it has. An
// unknown ID is ignored.
func (set *Set) Reroute(id string, to route.Route) {
	set.mu.Lock()
	defer set.mu.Unlock()
	old := set.members.byID[id]
	if old == nil || !old.counted || old.Group != nil {
		return
	}
	m := set.members.replace(Member{ID: id, Route: to, Durable: old.Durable})
	m.subscriber, m.missed = old.subscriber, old.missed
	if m.subscriber != nil {
		m.subscriber.membership = m
	}
}

// A Removal says which member [Set.Remove] removes, and how.
type Removal struct {
	_ [0]func() // not comparable, so that fields of any type can be added

	ID string
	// AckUnpassed passes the member's held message and acks its queued ones. Otherwise they fail when it is aborted.
	AckUnpassed bool
}

// Remove takes a member out of the set, durable or not, so that no later message waits for it. It returns the member's
// subscriber, or nil if it has none. The caller must abort that subscriber, once it holds no lock: aborting the last
// one can wait for the stream to stop.
func (set *Set) Remove(removal Removal) *Subscriber {
	set.mu.Lock()
	defer set.settleAndUnlock()
	m := set.members.byID[removal.ID]
	if m == nil {
		return nil
	}
	set.members.remove(removal.ID)
	chans.Signal(set.membersChanged)
	if s := m.receiver(); s != nil && removal.AckUnpassed && set.state < frozen {
		s.endPrefetch()
		s.pass()
		s.finishQueued(acked)
	}
	return m.subscriber
}

// leave is Leave or Abort. It takes the lock, and has released it when it calls OnEmpty.
func (set *Set) leave(s *Subscriber, passHeld bool) {
	last, mayWait := set.detach(s, passHeld)
	if last {
		set.options.OnEmpty(mayWait)
	}
}

// detach takes the lock and ends a subscription. It reports whether that has emptied the set.
func (set *Set) detach(s *Subscriber, passHeld bool) (last, mayWait bool) {
	s.lockAndEndPrefetch()
	defer set.settleAndUnlock()
	if s.left {
		return false, false
	}
	if passHeld {
		s.pass()
	}
	s.end(ErrLeft)
	s.left, s.leftCleanly = true, passHeld
	if s.pendingAcks.Len() == 0 {
		delete(set.subscribers, s) // otherwise finish does this, after the last confirmation
	}

	s.membership.subscriber = nil
	// After a Remove, the ID may already belong to a new member, which must stay.
	if !s.membership.Durable && set.members.byID[s.id] == s.membership {
		set.members.remove(s.id)
	}
	set.present--
	if set.present > 0 {
		return false, false
	}
	set.state = max(set.state, empty)
	chans.Signal(set.room)
	return true, set.isIdle() && !s.neverWait
}
