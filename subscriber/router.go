package subscriber

import (
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// A router finds the members whose routes include a message. Matching runs users' selectors and indexing can be slow,
// so both happen outside the set's lock, on the router's own list of memberships. That list can be out of date: the
// caller skips those that are no longer counted, and adds those that are not yet indexed.
//
// A router has no lock, and is not safe for concurrent use.
type router struct {
	members []*membership // by position; nil where that is free
	free    []int
	table   *route.Table
	matcher route.Matcher
}

// update indexes some memberships, and forgets others.
func (r *router) update(added, dropped []*membership) {
	if len(added)+len(dropped) == 0 {
		return
	}
	firstFreed := len(r.free)
	for _, m := range dropped {
		r.members[m.position] = nil
		r.free = append(r.free, m.position)
	}
	removed, entries := r.free[firstFreed:], make([]route.Entry, len(added))
	for i, m := range added {
		if last := len(r.free) - 1; last >= 0 {
			m.position, r.free = r.free[last], r.free[:last]
		} else {
			m.position, r.members = len(r.members), append(r.members, nil)
		}
		r.members[m.position] = m
		entries[i] = route.Entry{ID: m.position, Route: m.Route}
	}
	r.table = r.table.With(entries, removed)
}

func (r *router) isEmpty() bool { return len(r.free) == len(r.members) }

// match appends the position in r.members of each member whose route includes m. After a selector's panic it returns an
// error, and has appended every member.
func (r *router) match(positions []int, m *producer.Message) ([]int, error) {
	return r.matcher.Match(positions, r.table, route.Input{Message: m})
}
