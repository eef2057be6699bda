package route

import (
	"slices"
)

// A usage counts how some routes use each field, to find the terms that separate them best.
//
// It takes the values that messages have to be spread as those that the routes want are. So the chance that a message
// meets a term is the share, among the terms on its field, of those that want the same.
type usage struct {
	columnOf func(*Field) int32
	columns  map[int32]*columnUsage
	wide     map[*term]int // for each wide term, the routes that have it; after finish, its sharing
}

type columnUsage struct {
	terms        int
	texts        [contains + 1]map[string]int // by kind: how many terms have each text
	numberRanges overlaps[float64]
	textRanges   overlaps[string]
}

func countUsage(items []item, columnOf func(*Field) int32) *usage {
	u := &usage{columnOf: columnOf, columns: map[int32]*columnUsage{}, wide: map[*term]int{}}
	count := u.count
	for _, it := range items {
		for p := it.rest; p != nil; p = p.next {
			p.node.eachTerm(count)
		}
	}
	u.finish()
	return u
}

func (u *usage) column(t *term) *columnUsage {
	at := u.columnOf(t.field)
	c := u.columns[at]
	if c == nil {
		c = new(columnUsage)
		u.columns[at] = c
	}
	return c
}

func (u *usage) count(t *term) {
	c := u.column(t)
	c.terms++
	switch {
	case t.kind == numberRange:
		c.numberRanges.add(t.numberSpan())
	case t.kind == textRange:
		c.textRanges.add(t.textSpan())
	case t.isList() && t.isWide():
		u.wide[t]++
	case t.isList():
		c.countTexts(t, 1)
	}
}

func (c *columnUsage) countTexts(t *term, routes int) {
	if c.texts[t.kind] == nil {
		c.texts[t.kind] = map[string]int{}
	}
	for _, text := range t.texts {
		c.texts[t.kind][text] += routes
	}
}

func (u *usage) finish() {
	for t, routes := range u.wide {
		u.column(t).countTexts(t, routes)
	}
	for t := range u.wide {
		u.wide[t] = u.column(t).sharing(t)
	}
	for _, c := range u.columns {
		c.numberRanges.sort()
		c.textRanges.sort()
	}
}

// sharing counts the terms that want a value which t does, t among them.
func (c *columnUsage) sharing(t *term) (terms int) {
	switch {
	case t.kind == numberRange:
		return c.numberRanges.with(t.numberSpan())
	case t.kind == textRange:
		return c.textRanges.with(t.textSpan())
	case !t.isList():
		return c.terms
	}
	for _, text := range t.texts {
		if t.kind != hasPrefix || text != RarePrefix {
			terms += c.texts[t.kind][text]
		}
	}
	return min(terms, c.terms)
}

// cost estimates what a message pays for a route that is listed under n: the chance that it must test the route, and
// the route's share of reading the fields and looking them up.
func (u *usage) cost(n node) (cost float64) {
	switch n := n.(type) {
	case *term:
		c := u.column(n)
		sharing, known := u.wide[n]
		if !known {
			sharing = c.sharing(n)
		}
		lookup := 0.5 + float64(n.kind)/16
		return (float64(sharing) + lookup) / float64(c.terms)
	case *combination:
		if !n.isAny {
			_, cost = u.cheapest(n.children)
			return cost
		}
		for _, child := range n.children {
			cost += u.cost(child)
		}
	}
	return cost
}

// cheapest returns the position of the first node with the least cost, and that cost.
func (u *usage) cheapest(nodes []node) (best int, least float64) {
	for i, n := range nodes {
		if cost := u.cost(n); i == 0 || cost < least {
			best, least = i, cost
		}
	}
	return best, least
}

// overlaps counts the spans that have a value in common with another.
type overlaps[T bound] struct{ starts, ends []T }

func (o *overlaps[T]) add(s span[T]) {
	if s.isEmpty() {
		return
	}
	o.starts = append(o.starts, s.from)
	if !s.endless {
		o.ends = append(o.ends, s.before)
	}
}

func (o *overlaps[T]) sort() {
	slices.Sort(o.starts)
	slices.Sort(o.ends)
}

func (o *overlaps[T]) with(s span[T]) int {
	if s.isEmpty() {
		return 0
	}
	started := len(o.starts)
	if !s.endless {
		started, _ = slices.BinarySearch(o.starts, s.before)
	}
	return started - countUpTo(o.ends, s.from)
}
