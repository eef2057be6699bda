package subscriber

import (
	"slices"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// A plan routes messages to seats. Seats that came after the main index was built have a small one of their own, so
// that one joining thousands does not keep them waiting for theirs to be built again.
type plan struct {
	members      []*membership // by position: those of the main index, and then the rest
	main, recent *route.Index
	inMain       int
	drift        int // seats added or removed since the main index was built
}

// refreshPlan takes up the changes to the seats.
func (r *Set) refreshPlan() {
	p := &r.fanOut.plan
	r.mu.Lock()
	if r.changes == 0 {
		r.settleAndUnlock()
		return
	}
	if p.drift += r.changes; p.drift > p.inMain/8 {
		p.main, p.inMain, p.drift = nil, 0, 0
	}
	rest := slices.DeleteFunc(append(p.members[p.inMain:], r.unplanned...), func(s *membership) bool { return !s.counted })
	p.members = append(p.members[:p.inMain], rest...)
	r.unplanned, r.changes = nil, 0
	r.settleAndUnlock()

	routes := make([]route.Route, len(rest))
	for i, place := range rest {
		routes[i] = place.Route
	}
	if p.recent = route.NewIndex(routes); p.main == nil {
		p.main, p.recent, p.inMain = p.recent, nil, len(rest)
	}
}

// match is [route.Index.Match] for all the seats.
func (p *plan) match(positions []int, m *producer.Message) ([]int, error) {
	positions, err := p.main.Match(positions, m)
	if p.recent == nil {
		return positions, err
	}
	from := len(positions)
	positions, recentErr := p.recent.Match(positions, m)
	for i := from; i < len(positions); i++ {
		positions[i] += p.inMain
	}
	if err == nil {
		err = recentErr
	}
	return positions, err
}
