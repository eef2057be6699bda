package subscriber

import (
	"errors"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/route"
)

// A Member describes one subscriber of a stream.
type Member struct {
	ID      string
	Route   route.Route
	Durable bool
}

// ErrDuplicate reports an ID that is already subscribed to the stream.
var ErrDuplicate = errors.New("already subscribed")

// ErrClosed is what [Roster.Join] and [Roster.Deliver] return once a roster is no longer open.
var ErrSetClosed = errors.New("the roster is closed")

// A seat is a member's place in the roster. The roster's lock guards the fields beside Member.
type membership struct {
	Member
	subscriber *Subscriber // nil once it has left
	counted    bool
	missed     *missed // nil unless messages have failed for want of a subscriber since one last joined
}

// receiver returns the subscriber that takes the seat's messages, or nil if they fail.
func (s *membership) receiver() *Subscriber {
	if s.subscriber == nil || s.subscriber.err != nil {
		return nil
	}
	return s.subscriber
}

// Reserve adds vacant seats for durable members that belong to the stream and have yet to join.
func (r *Set) Reserve(members []Member) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	for _, member := range members {
		if r.members[member.ID] == nil {
			r.addMember(member)
		}
	}
}

// Join adds the members as one: all of them or none, and no message reaches only some.
func (r *Set) Join(members []Member) ([]*Subscriber, error) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	if r.state != open {
		return nil, ErrSetClosed
	}
	joining := make(map[string]bool, len(members))
	for _, member := range members {
		if member.ID == "" {
			return nil, errors.New("a subscriber has no ID")
		}
		if taken := r.members[member.ID]; joining[member.ID] || taken != nil && taken.subscriber != nil {
			return nil, fmt.Errorf("subscriber %q: %w", member.ID, ErrDuplicate)
		}
		joining[member.ID] = true
	}

	subscribers := make([]*Subscriber, len(members))
	for i, member := range members {
		place := r.members[member.ID]
		if place == nil || place.Member != member {
			r.removeMember(member.ID)
			place = r.addMember(member)
		}
		place.subscriber = &Subscriber{set: r, id: member.ID, membership: place}
		place.missed = nil
		r.subscribers[place.subscriber] = struct{}{}
		subscribers[i] = place.subscriber
	}
	r.present += len(members)
	return subscribers, nil
}

// Remove takes away a member's seat, durable or not, and returns its subscriber, if one is present, for the caller to
// abort. With excuse, the messages that it has not passed count as acked.
func (r *Set) Remove(id string, excuse bool) *Subscriber {
	r.mu.Lock()
	defer r.settleAndUnlock()
	place := r.members[id]
	if place == nil {
		return nil
	}
	r.removeMember(id)
	if s := place.receiver(); s != nil && excuse && r.state < frozen {
		s.endPrefetch()
		for s.pass(); s.queue.Len() > 0; {
			r.giveVerdict(s.queue.Pop().entry, acked)
		}
	}
	return place.subscriber
}

// Reroute changes a member's route from the next message on. Its subscriber stays, with the messages that it has.
func (r *Set) Reroute(id string, to route.Route) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	old := r.members[id]
	if old == nil || !old.counted {
		return
	}
	r.removeMember(id)
	place := r.addMember(Member{ID: id, Route: to, Durable: old.Durable})
	place.missed = old.missed
	if place.subscriber = old.subscriber; place.subscriber != nil {
		place.subscriber.membership = place
	}
}

func (r *Set) addMember(member Member) *membership {
	place := &membership{Member: member, counted: true}
	r.members[member.ID] = place
	r.counted++
	if len(r.unplanned) > 2*r.counted { // members are coming and going on a quiet stream
		r.unplanned = slices.DeleteFunc(r.unplanned, func(s *membership) bool { return !s.counted })
	}
	r.unplanned = append(r.unplanned, place)
	r.changes++
	return place
}

func (r *Set) removeMember(id string) {
	if place := r.members[id]; place != nil {
		r.uncount(place)
		delete(r.members, id)
	}
}

func (r *Set) uncount(place *membership) {
	if place.counted {
		place.counted = false
		r.counted--
		r.changes++
	}
}

func (r *Set) leave(s *Subscriber, clean bool) {
	if last, mayWait := r.vacate(s, clean); last {
		r.options.OnEmpty(mayWait)
	}
}

func (r *Set) vacate(s *Subscriber, clean bool) (last, mayWait bool) {
	s.lock()
	defer r.settleAndUnlock()
	if s.left {
		return false, false
	}
	if clean {
		s.pass()
	}
	s.end(ErrLeft)
	s.left, s.leftClean = true, clean
	if s.pendingAcks.Len() == 0 {
		delete(r.subscribers, s)
	}
	s.membership.subscriber = nil
	if !s.membership.Durable && r.members[s.ID()] == s.membership {
		r.removeMember(s.ID())
	}
	if r.present--; r.present > 0 {
		return false, false
	}
	r.state = max(r.state, empty)
	signal(r.room)
	// An outstanding confirmation may have to come from the very goroutine that is leaving.
	return true, r.isIdle() && !s.noWait
}
