package route

import (
	"slices"
	"strings"
)

const (
	// mostTested is how many candidates a bucket tests one by one. More get lookups of their own.
	mostTested = 6
	// mostNested is how many terms of one route are looked up, one within another.
	mostNested = 4
	// mostCopies bounds the buckets that looking up several lists puts one route in, as they multiply.
	mostCopies = 64
)

// An item is a route on its way to a bucket.
type item struct {
	id     int32
	copies int32    // about how many buckets the route is in so far
	rest   *pending // what a message that reaches the bucket must still satisfy
}

// A pending is a list of nodes, all of which must hold. Lists share their tails.
type pending struct {
	node      node
	next      *pending
	laidOut   bool
	firstStep int32
}

// A builder fills a level.
type builder struct {
	*level
	older    []layer
	byField  map[*Field]int32 // saves hashing names
	nameSets map[string]int32
	stepAt   map[step]int32 // Routes that share their remaining terms share the steps for those.
}

// newLevel indexes entries, which are in order of ID, and keeps the slice.
func newLevel(entries []Entry, older []layer) *level {
	l := &level{entries: entries, columnOf: map[fieldKey]int32{}, buckets: make([]bucket, 1), links: make(links, 1)}
	if len(older) > 0 {
		l.slots = older[len(older)-1].slots
	}
	b := &builder{
		level: l, older: older, byField: map[*Field]int32{}, nameSets: map[string]int32{}, stepAt: map[step]int32{},
	}
	count := func(t *term) {
		at := b.column(t.field)
		l.columns[at].terms++
	}
	items, roots := make([]item, len(entries)), make([]pending, len(entries))
	for i, e := range entries {
		items[i] = item{id: int32(e.ID), copies: 1}
		if !e.Route.Everything() {
			roots[i].node, items[i].rest = e.Route.node, &roots[i]
			e.Route.eachTerm(count)
		}
	}
	l.listedUnder, l.candidates = make([]int32, 0, len(entries)), make([]candidate, 0, len(entries))
	b.fill(0, items, 0)
	for i := range entries {
		if entries[i].Source != nil {
			entries[i].Route = Route{}
		}
	}
	return l
}

// column returns the position of a field's column, which it adds if there is none.
func (b *builder) column(f *Field) int32 {
	at, known := b.byField[f]
	if known {
		return at
	}
	at, known = b.columnOf[f.key()]
	if !known {
		at = int32(len(b.columns))
		b.columnOf[f.key()] = at
		b.columns = append(b.columns, column{field: f, slot: b.slotFor(f)})
	}
	b.byField[f] = at
	return at
}

func (b *builder) slotFor(f *Field) int32 {
	for _, l := range b.older {
		if at, known := l.columnOf[f.key()]; known {
			return l.columns[at].slot
		}
	}
	b.slots++
	return b.slots - 1
}

// fill makes a bucket, and those below it, for the routes that a message reaching it may be in.
func (b *builder) fill(at int32, items []item, depth int) {
	filled := bucket{candidates: extent{start: int32(len(b.candidates))}, lookups: extent{start: int32(len(b.lookups))}}
	looksUp := depth == 0 || len(items) > mostTested && depth < mostNested
	g := grouping{builder: b, items: items}
	for _, it := range items {
		g.fields = g.fields[:0]
		if !looksUp || it.rest == nil || !g.listUnderBest(it, depth > 0) {
			b.candidates = append(b.candidates, candidate{it.id, b.layOutRest(it.rest)})
		}
		if depth == 0 {
			b.listedUnder = append(b.listedUnder, b.nameSet(g.fields))
		}
	}
	for _, d := range g.drafts {
		buckets := extent{int32(len(b.buckets)), int32(len(b.buckets) + len(d.groups))}
		b.buckets = append(b.buckets, make([]bucket, len(d.groups))...)
		b.lookups = append(b.lookups, lookup{d.column, buckets, d.finder(buckets.start, &b.links)})
	}
	filled.candidates.end, filled.lookups.end = int32(len(b.candidates)), int32(len(b.lookups))
	b.buckets[at] = filled
	for i, d := range g.drafts {
		first := b.lookups[int(filled.lookups.start)+i].buckets.start
		for j, group := range d.groups {
			b.fill(first+int32(j), group.items, depth+1)
		}
	}
}

// nameSet returns the position of some names in the level's list of those.
func (b *builder) nameSet(names []string) int32 {
	key := strings.Join(names, "\x00")
	at, known := b.nameSets[key]
	if !known || !slices.Equal(b.names[at], names) {
		at = int32(len(b.names))
		b.nameSets[key] = at
		b.names = append(b.names, append([]string(nil), names...))
	}
	return at
}

func (b *builder) layOutRest(p *pending) int32 {
	if p == nil {
		return inRoute
	}
	if !p.laidOut {
		p.firstStep, p.laidOut = b.layOut(p.node, b.layOutRest(p.next), notInRoute), true
	}
	return p.firstStep
}

// layOut compiles n to steps that go on to yes if a message satisfies n, and to no if it does not. It returns the
// first.
func (b *builder) layOut(n node, yes, no int32) int32 {
	c, ok := n.(*combination)
	if !ok {
		t := n.(*term)
		s := step{t, b.column(t.field), yes, no}
		at, known := b.stepAt[s]
		if !known {
			at = int32(len(b.steps))
			b.stepAt[s], b.steps = at, append(b.steps, s)
		}
		return at
	}
	if c.isAny {
		for _, child := range slices.Backward(c.children) {
			no = b.layOut(child, yes, no)
		}
		return no
	}
	for _, child := range slices.Backward(c.children) {
		yes = b.layOut(child, yes, no)
	}
	return yes
}
