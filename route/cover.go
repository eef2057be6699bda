package route

// A usage counts how the routes of one stream use each selector, to find the terms that separate them best.
type usage struct {
	routesWanting map[want]int   // for each value, how many routes want it
	distinct      map[string]int // for each selector, how many different values are wanted of it
	// mostRoutes remembers that of the cover of each wide term.
	mostRoutes map[*node]int
}

// isWide reports whether a term has so many values that the routes which share it should not each go through them.
func (n *node) isWide() bool { return len(n.values) > 16 }

// A want is one value, or one prefix, that a term asks of a selector.
type want struct {
	selector string
	kind     kind
	value    string
}

func countUsage(routes []Route) usage {
	u := usage{routesWanting: map[want]int{}, distinct: map[string]int{}, mostRoutes: map[*node]int{}}
	count := func(t *node, routes int) {
		for _, value := range t.values {
			key := want{t.selector.Name, t.kind, value}
			u.routesWanting[key] += routes
			if u.routesWanting[key] == routes {
				u.distinct[t.selector.Name]++
			}
		}
	}
	wide := map[*node]int{}
	for _, r := range routes {
		if r.Everything() {
			continue
		}
		r.node.eachTerm(func(t *node) {
			if t.isWide() {
				wide[t]++
			} else {
				count(t, 1)
			}
		})
	}
	for t, routes := range wide {
		count(t, routes)
	}
	for t := range wide {
		u.mostRoutes[t] = u.mostWanting(t)
	}
	return u
}

// mostWanting returns the most routes that want any one of a term's values.
func (u usage) mostWanting(t *node) int {
	most, known := u.mostRoutes[t]
	if known {
		return most
	}
	for _, value := range t.values {
		if t.kind == equals || value != RarePrefix {
			most = max(most, u.routesWanting[want{t.selector.Name, t.kind, value}])
		}
	}
	return most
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
		return cover{
			terms: []*node{n}, mostRoutes: u.mostWanting(n), prefixed: n.kind == hasPrefix,
			fewestValues: u.distinct[n.selector.Name],
		}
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
