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
var ErrClosed = errors.New("the roster is closed")

// A seat is a member's place in the roster. The roster's lock guards the fields beside Member.
type seat struct {
	Member
	occupant *Subscriber // nil once it has left
	counted  bool
	vacancy  *vacancy // nil unless messages have failed for want of a subscriber since one last joined
}

// receiver returns the subscriber that takes the seat's messages, or nil if they fail.
func (s *seat) receiver() *Subscriber {
	if s.occupant == nil || s.occupant.err != nil {
		return nil
	}
	return s.occupant
}

// Reserve adds vacant seats for durable members that belong to the stream and have yet to join.
func (r *Roster) Reserve(members []Member) {
	r.mu.Lock()
	defer r.unlock()
	for _, member := range members {
		if r.seats[member.ID] == nil {
			r.addSeat(member)
		}
	}
}

// Join adds the members as one: all of them or none, and no message reaches only some.
func (r *Roster) Join(members []Member) ([]*Subscriber, error) {
	r.mu.Lock()
	defer r.unlock()
	if r.state != open {
		return nil, ErrClosed
	}
	joining := make(map[string]bool, len(members))
	for _, member := range members {
		if member.ID == "" {
			return nil, errors.New("a subscriber has no ID")
		}
		if taken := r.seats[member.ID]; joining[member.ID] || taken != nil && taken.occupant != nil {
			return nil, fmt.Errorf("subscriber %q: %w", member.ID, ErrDuplicate)
		}
		joining[member.ID] = true
	}

	subscribers := make([]*Subscriber, len(members))
	for i, member := range members {
		place := r.seats[member.ID]
		if place == nil || place.Member != member {
			r.removeSeat(member.ID)
			place = r.addSeat(member)
		}
		place.occupant = &Subscriber{roster: r, id: member.ID, seat: place}
		place.vacancy = nil
		r.watched[place.occupant] = struct{}{}
		subscribers[i] = place.occupant
	}
	r.present += len(members)
	return subscribers, nil
}

// Remove takes away a member's seat, durable or not, and returns its subscriber, if one is present, for the caller to
// abort. With excuse, the messages that it has not passed count as acked.
func (r *Roster) Remove(id string, excuse bool) *Subscriber {
	r.mu.Lock()
	defer r.unlock()
	place := r.seats[id]
	if place == nil {
		return nil
	}
	r.removeSeat(id)
	if s := place.receiver(); s != nil && excuse && r.state < frozen {
		s.endStride()
		for s.pass(); s.queue.Len() > 0; {
			r.record(s.queue.Pop().entry, acked)
		}
	}
	return place.occupant
}

// Reroute changes a member's route from the next message on. Its subscriber stays, with the messages that it has.
func (r *Roster) Reroute(id string, to route.Route) {
	r.mu.Lock()
	defer r.unlock()
	old := r.seats[id]
	if old == nil || !old.counted {
		return
	}
	r.removeSeat(id)
	place := r.addSeat(Member{ID: id, Route: to, Durable: old.Durable})
	place.vacancy = old.vacancy
	if place.occupant = old.occupant; place.occupant != nil {
		place.occupant.seat = place
	}
}

func (r *Roster) addSeat(member Member) *seat {
	place := &seat{Member: member, counted: true}
	r.seats[member.ID] = place
	r.counted++
	if len(r.unplanned) > 2*r.counted { // members are coming and going on a quiet stream
		r.unplanned = slices.DeleteFunc(r.unplanned, func(s *seat) bool { return !s.counted })
	}
	r.unplanned = append(r.unplanned, place)
	r.changes++
	return place
}

func (r *Roster) removeSeat(id string) {
	if place := r.seats[id]; place != nil {
		r.uncount(place)
		delete(r.seats, id)
	}
}

func (r *Roster) uncount(place *seat) {
	if place.counted {
		place.counted = false
		r.counted--
		r.changes++
	}
}

func (r *Roster) leave(s *Subscriber, clean bool) {
	if last, mayWait := r.vacate(s, clean); last {
		r.options.OnDeserted(mayWait)
	}
}

func (r *Roster) vacate(s *Subscriber, clean bool) (last, mayWait bool) {
	s.lock()
	defer r.unlock()
	if s.left {
		return false, false
	}
	if clean {
		s.pass()
	}
	s.end(ErrLeft)
	s.left, s.leftClean = true, clean
	if s.claims.Len() == 0 {
		delete(r.watched, s)
	}
	s.seat.occupant = nil
	if !s.seat.Durable && r.seats[s.ID()] == s.seat {
		r.removeSeat(s.ID())
	}
	if r.present--; r.present > 0 {
		return false, false
	}
	r.state = max(r.state, deserted)
	signal(r.room)
	// An outstanding confirmation may have to come from the very goroutine that is leaving.
	return true, r.isIdle() && !s.noWait
}
