package subscriber

import (
	"slices"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// A router finds the members whose routes include a message. Matching runs users' selectors and indexing can be slow,
// so both happen outside the set's lock, on the router's own list of memberships. That list can be out of date: the
// caller skips those that are no longer counted, and adds those that are not yet indexed.
//
// Members that were added after the main index was built have a small index of their own. Otherwise one member that
// joins thousands would hold up the stream while all their routes were indexed again.
//
// A router has no lock, and is not safe for concurrent use.
type router struct {
	members      []*membership // by position: first those of the main index, then the recent ones
	main, recent *route.Index  // recent is nil just after main has been built
	inMain       int           // how many members the main index has
	changes      int           // additions and removals since the main index was built
}

// update adds memberships to the list and drops the recent ones that are no longer counted. If more than an eighth of
// the main index has changed, it discards that too. The caller holds the set's lock, since update reads whether
// memberships are counted, and must call reindex before the next match.
func (r *router) update(added []*membership, changes int) {
	r.changes += changes
	if r.changes > r.inMain/8 {
		r.main, r.inMain, r.changes = nil, 0, 0
	}
	recent := slices.DeleteFunc(append(r.members[r.inMain:], added...), (*membership).isUncounted)
	r.members = append(r.members[:r.inMain], recent...)
}

// reindex indexes the members that the main index lacks. If there is no main index, the new one becomes it.
func (r *router) reindex() {
	routes := make([]route.Route, len(r.members)-r.inMain)
	for i, m := range r.members[r.inMain:] {
		routes[i] = m.Route
	}
	index := route.NewIndex(routes)
	if r.main == nil {
		r.main, r.recent, r.inMain = index, nil, len(routes)
	} else {
		r.recent = index
	}
}

// match appends the position in r.members of each member whose route includes m. After a selector's panic it returns an
// error, and has appended every member of that selector's index.
func (r *router) match(positions []int, m *producer.Message) ([]int, error) {
	if r.main == nil {
		return positions, nil // the set has never had a member
	}
	positions, err := r.main.Match(positions, m)
	if r.recent == nil {
		return positions, err
	}
	firstRecent := len(positions)
	positions, recentErr := r.recent.Match(positions, m)
	for i := firstRecent; i < len(positions); i++ {
		positions[i] += r.inMain
	}
	if err == nil {
		err = recentErr
	}
	return positions, err
}
