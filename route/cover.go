package route

// A usage counts how the routes of one stream use each selector, to find the terms that separate them best.
type usage struct {
	routesWanting map[want]int   // for each value, how many routes want it
	distinct      map[string]int // for each selector, how many different values are wanted of it
}

// A want is one value, or one prefix, that a term asks of a selector.
type want struct {
	selector string
	kind     kind
	value    string
}

func countUsage(routes []Route) usage {
	u := usage{routesWanting: map[want]int{}, distinct: map[string]int{}}
	for _, r := range routes {
		if r.Everything() {
			continue
		}
		r.node.eachTerm(func(t *node) {
			for _, value := range t.values {
				key := want{t.selector.Name, t.kind, value}
				u.routesWanting[key]++
				if u.routesWanting[key] == 1 {
					u.distinct[t.selector.Name]++
				}
			}
		})
	}
	return u
}

// A cover is a set of terms of which every message in a route satisfies at least one.
type cover struct {
	terms        []*node
	mostRoutes   int  // the most routes listed under any one of the terms' values
	prefixed     bool // whether a term is a prefix, which costs more to look up
	fewestValues int  // the fewest distinct values among the terms' selectors
}

// betterThan prefers the cover that makes the fewest routes candidates for one message. Among equals it prefers exact
// values, and then the selector with more values, which is the less likely to give any one of them.
func (a cover) betterThan(b cover) bool {
	switch {
	case a.mostRoutes != b.mostRoutes:
		return a.mostRoutes < b.mostRoutes
	case a.prefixed != b.prefixed:
		return b.prefixed
	}
	return a.fewestValues > b.fewestValues
}

// bestCover chooses the terms under which a route is listed. For allOf the best child's cover is enough, since a
// message must satisfy every child. For anyOf the covers of all the children are needed.
func (u usage) bestCover(n *node) cover {
	if n.isTerm() {
		best := cover{terms: []*node{n}, prefixed: n.kind == hasPrefix, fewestValues: u.distinct[n.selector.Name]}
		for _, value := range n.values {
			if n.kind == equals || value != RarePrefix {
				best.mostRoutes = max(best.mostRoutes, u.routesWanting[want{n.selector.Name, n.kind, value}])
			}
		}
		return best
	}
	var best cover
	for i, child := range n.children {
		next := u.bestCover(child)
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
