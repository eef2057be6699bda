package route

import "slices"

// A grouping sorts the routes of one bucket by the terms that they are to be looked up by.
type grouping struct {
	*builder
	items   []item
	usage   *usage // of the items; nil until there is a choice to make
	drafts  []*draft
	draftOf map[draftKey]*draft
	fields  []string // the names of those that the latest route was listed under
}

type draftKey struct {
	column int32
	kind   kind
}

// A draft becomes a lookup, and each of its groups a bucket.
type draft struct {
	draftKey
	groups []group
	byText map[string]int32 // positions in groups
	byTest map[test]int32
}

// A group is the routes that are listed under one text of a list, or under a whole term.
type group struct {
	term  *term
	text  int // its position in the term's texts, or -1 for the whole term
	items []item
}

func (g *group) texts() []string {
	if g.text < 0 {
		return g.term.texts
	}
	return g.term.texts[g.text : g.text+1]
}

func (g *grouping) cheapest(nodes []node) int {
	if len(nodes) == 1 {
		return 0
	}
	if g.usage == nil {
		g.usage = countUsage(g.items, g.column)
	}
	best, _ := g.usage.cheapest(nodes)
	return best
}

// listUnderBest lists a route under the best of the nodes that it has left. If bounded, it passes over those that would
// make too many copies of the route, and reports whether that left any.
func (g *grouping) listUnderBest(it item, bounded bool) bool {
	var space [8]node
	choices := space[:0]
	for p := it.rest; p != nil; p = p.next {
		if w := width(p.node); !bounded || w <= 1 || w*int(it.copies) <= mostCopies {
			choices = append(choices, p.node)
		}
	}
	if len(choices) == 0 {
		return false
	}
	best := choices[g.cheapest(choices)]
	it.rest = it.rest.without(best)
	g.list(it, best)
	return true
}

// without needs a list that has n.
func (p *pending) without(n node) *pending {
	if p.node == n {
		return p.next
	}
	return &pending{node: p.node, next: p.next.without(n)}
}

// width is the most keys that listing a route under n adds to lookups.
func width(n node) (keys int) {
	switch n := n.(type) {
	case *term:
		if n.isList() {
			return len(n.texts)
		}
		return 1
	case *combination:
		for _, child := range n.children {
			if n.isAny {
				keys += width(child)
			} else {
				keys = max(keys, width(child))
			}
		}
	}
	return keys
}

// list puts a route in groups, one of which every message in n reaches. For all of some nodes the best one is enough,
// and the others are left to test. For any of them, each is needed.
func (g *grouping) list(it item, n node) {
	c, ok := n.(*combination)
	switch {
	case !ok:
		g.listTerm(it, n.(*term))
	case c.isAny:
		for _, child := range c.children {
			g.list(it.times(len(c.children)), child)
		}
	default:
		best := g.cheapest(c.children)
		for i, child := range slices.Backward(c.children) {
			if i != best {
				it.rest = &pending{node: child, next: it.rest}
			}
		}
		g.list(it, c.children[best])
	}
}

func (it item) times(copies int) item {
	it.copies = int32(min(int(it.copies)*copies, mostCopies))
	return it
}

func (g *grouping) listTerm(it item, t *term) {
	if !slices.Contains(g.fields, t.field.Name) {
		g.fields = append(g.fields, t.field.Name)
	}
	key := draftKey{g.column(t.field), t.kind}
	d := g.draftOf[key]
	if d == nil {
		if g.draftOf == nil {
			g.draftOf = map[draftKey]*draft{}
		}
		d = &draft{draftKey: key, byText: map[string]int32{}, byTest: map[test]int32{}}
		g.draftOf[key], g.drafts = d, append(g.drafts, d)
	}
	if !t.isList() || t.isWide() || len(t.texts) == 0 {
		addToGroup(d, d.byTest, t.test(), group{term: t, text: -1}, it)
		return
	}
	for i, text := range t.texts {
		addToGroup(d, d.byText, text, group{term: t, text: i}, it.times(len(t.texts)))
	}
}

// addToGroup puts a route in the group that has a key, which is fresh if there is none yet.
func addToGroup[Key comparable](d *draft, positions map[Key]int32, key Key, fresh group, it item) {
	at, known := positions[key]
	if !known {
		at = int32(len(d.groups))
		positions[key] = at
		d.groups = append(d.groups, fresh)
	}
	d.groups[at].items = append(d.groups[at].items, it)
}

// finder takes the position of the first group's bucket, after which the others' follow.
func (d *draft) finder(first int32, l *links) finder {
	keys := 0
	for _, g := range d.groups {
		keys += len(g.texts())
	}
	switch {
	case d.kind == numberRange:
		return numberFinder{newSpans(d.groups, (*term).numberSpan, first, l)}
	case d.kind == textRange:
		return textFinder{newSpans(d.groups, (*term).textSpan, first, l)}
	case d.kind == exists, d.kind == except, keys <= mostTriedInTurn:
		return newTermList(d.groups, first, l)
	case d.kind == contains:
		return newAutomaton(d.groups, first, l)
	}
	return newHashed(d.kind, d.groups, keys, first, l)
}

// mostTriedInTurn is how many texts it is quicker to compare with than to look up.
const mostTriedInTurn = 2

// A termList finds buckets by testing their terms in turn. That is for when there are few, or when all but a few accept
// any value.
type termList []listedTerm

type listedTerm struct {
	term term
	list int32
}

func newTermList(groups []group, first int32, l *links) termList {
	terms := make(termList, len(groups))
	for i, g := range groups {
		terms[i] = listedTerm{term{kind: g.term.kind, texts: g.texts()}, l.prepend(first+int32(i), 0)}
	}
	return terms
}

func (terms termList) find(m *Matcher, values *Values) {
	for i := range terms {
		if terms[i].term.accepts(values) {
			m.follow(terms[i].list)
		}
	}
}
