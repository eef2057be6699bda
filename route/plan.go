package route

// A census counts how the routes of one stream use each selector, to find the terms that separate them best.
type usage struct {
	routesWanting map[want]int   // routes that want a value
	distinct      map[string]int // values wanted of a selector
}

type want struct {
	selector string
	kind     kind
	value    string
}

func countUsage(routes []Route) usage {
	c := usage{routesWanting: map[want]int{}, distinct: map[string]int{}}
	for _, r := range routes {
		if r.Everything() {
			continue
		}
		r.node.eachTerm(func(t *node) {
			for _, value := range t.values {
				key := want{t.selector.Name, t.kind, value}
				if c.routesWanting[key]++; c.routesWanting[key] == 1 {
					c.distinct[t.selector.Name]++
				}
			}
		})
	}
	return c
}

// A cover is a set of terms of which every message in a route satisfies at least one.
type cover struct {
	terms        []*node
	mostRoutes   int  // the most routes listed under any one of the terms' values
	prefixed     bool // whether a term is a prefix, which costs more to look up
	fewestValues int  // the fewest distinct values among the terms' selectors
}

func (a cover) betterThan(b cover) bool {
	switch {
	case a.mostRoutes != b.mostRoutes:
		return a.mostRoutes < b.mostRoutes
	case a.prefixed != b.prefixed:
		return b.prefixed
	}
	return a.fewestValues > b.fewestValues
}

// bestCover chooses the terms under which a route is listed.
func (c usage) bestCover(n *node) cover {
	if n.isTerm() {
		best := cover{terms: []*node{n}, prefixed: n.kind == hasPrefix, fewestValues: c.distinct[n.selector.Name]}
		for _, value := range n.values {
			if n.kind == equals || value != RarePrefix {
				best.mostRoutes = max(best.mostRoutes, c.routesWanting[want{n.selector.Name, n.kind, value}])
			}
		}
		return best
	}
	var best cover
	for i, child := range n.children {
		next := c.bestCover(child)
		switch {
		case i == 0, n.kind == allOf && next.betterThan(best):
			best = next
		case n.kind == anyOf:
			best.terms = append(best.terms, next.terms...)
			best.mostRoutes = max(best.mostRoutes, next.mostRoutes)
			best.prefixed = best.prefixed || next.prefixed
			best.fewestValues = min(best.fewestValues, next.fewestValues)
		}
	}
	return best
}
