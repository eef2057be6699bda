package route

import (
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/producer"
)

// An Index finds the routes that hold a message, at a cost that depends on the number of distinct selectors and not
// on the number of routes. Each route is listed under the terms that best tell it from the others, and its remaining
// terms are tested only when one of those is met.
//
// A stream builds its own, so a program needs one only to test its routes. An Index is not safe for concurrent use.
type Index struct {
	unrouted  []int      // the positions of the routes that hold every message
	listed    []*column  // the columns under which some route is listed; they are read for every message
	selectors [][]string // for each route, the names of the selectors that it is listed under

	// With thousands of routes, most of a match's cost is cache misses. So the routes are compiled to one flat slice of
	// steps, and their trees are not walked.
	steps []step
	// messageNumber counts the calls of match. What is noted for one message is stamped with it, so it needs no clearing.
	messageNumber uint64
	testedFor     []uint64 // for each route, the last message for which it was tested
}

// A step tests one term of a route. Then yes or no is the index of the next step, or inRoute, or notInRoute.
type step struct {
	column  *column
	listing *listing // set for a term that wants one exact value, which is then tested by comparing pointers
	term    *node    // set for any other term
	yes, no int32
}

const (
	inRoute    = -1
	notInRoute = -2
)

// A listing is the routes to test when a selector gives one value, or a value with one prefix.
type listing struct {
	candidates []candidate
	first      [1]candidate // backs candidates while there is only one, which saves most listings an allocation
	shared     *sharedListing
}

// A sharedListing adds to a value's listing the routes that share a wide term with that value. They are listed once,
// and not once for each of its values.
type sharedListing struct {
	routes *listing
	next   *sharedListing
}

// A candidate is a route that may hold a message, and the step at which its test starts.
type candidate struct{ position, firstStep int32 }

// A column is one selector, the values that routes want of it, and its value for the current message.
type column struct {
	selector      Selector
	byValue       map[string]*listing
	byPrefix      map[string]*listing
	wanted        filter   // rules out most values that byValue lacks
	prefixLengths []int    // those of the keys of byPrefix, in rising order
	name          []string // the selector's name, shared by the routes listed under it alone; nil until one is listed

	readFor uint64 // the message that the fields below were read from
	value   string
	present bool
	listing *listing // nil if no route wants the value
}

// NewIndex indexes routes by their position in the slice.
func NewIndex(routes []Route) *Index {
	x := &Index{selectors: make([][]string, len(routes)), testedFor: make([]uint64, len(routes))}
	b := &builder{Index: x, columns: map[string]*column{}, wide: map[*node]*listing{}}
	used := countUsage(routes)
	for i, r := range routes {
		if r.Everything() {
			x.unrouted = append(x.unrouted, i)
			continue
		}
		terms := used.bestCover(r.node).terms
		var met *node // a route that is listed under one term is tested only when that term is met
		if len(terms) == 1 {
			met = terms[0]
		}
		c := candidate{int32(i), b.layOut(r.node, met, inRoute, notInRoute)}
		for _, t := range terms {
			b.list(c, t)
		}
	}
	for _, c := range b.columns {
		c.wanted = newFilter(c.byValue)
	}
	return x
}

// A builder fills an index. It allocates listings, and copies of their values, in blocks, so that they lie together in
// memory and the garbage collector has few objects to visit.
type builder struct {
	*Index
	columns map[string]*column
	// wide has the wide terms that have been listed, and the routes after the first that have each.
	wide   map[*node]*listing
	unused []listing       // the rest of the latest block
	made   int             // listings so far; each block doubles their number
	values strings.Builder // backs the keys of the columns' maps
}

func (b *builder) columnOf(t *node) *column {
	c := b.columns[t.selector.Name]
	if c == nil {
		c = &column{selector: t.selector, byValue: map[string]*listing{}, byPrefix: map[string]*listing{}}
		b.columns[t.selector.Name] = c
	}
	return c
}

// listingIn returns the listing of a value, adding an empty one if there is none.
func (b *builder) listingIn(listings map[string]*listing, value string) *listing {
	if l := listings[value]; l != nil {
		return l
	}
	if len(b.unused) == 0 {
		b.unused = make([]listing, b.made+1)
	}
	l := &b.unused[0]
	l.candidates, b.unused, b.made = l.first[:0], b.unused[1:], b.made+1
	b.values.WriteString(value)
	listings[b.values.String()[b.values.Len()-len(value):]] = l
	return l
}

// layOut compiles n to steps that go on to yes if a message satisfies n, and to no if it does not. It returns the first
// of them. The term met, which may be nil, is known to be satisfied and needs no step.
func (b *builder) layOut(n, met *node, yes, no int32) int32 {
	switch {
	case n == met:
		return yes
	case n.kind == allOf:
		for _, child := range slices.Backward(n.children) {
			yes = b.layOut(child, met, yes, no)
		}
		return yes
	case n.kind == anyOf:
		for _, child := range slices.Backward(n.children) {
			no = b.layOut(child, met, yes, no)
		}
		return no
	}
	s := step{column: b.columnOf(n), term: n, yes: yes, no: no}
	if n.kind == equals && len(n.values) == 1 {
		s.listing, s.term = b.listingIn(s.column.byValue, n.values[0]), nil
	}
	b.steps = append(b.steps, s)
	return int32(len(b.steps) - 1)
}

// list makes a route a candidate for each of a term's values.
func (b *builder) list(route candidate, t *node) {
	c := b.columnOf(t)
	if c.name == nil {
		c.name, b.listed = []string{t.selector.Name}, append(b.listed, c)
	}
	if names := &b.selectors[route.position]; *names == nil {
		*names = c.name
	} else if !slices.Contains(*names, t.selector.Name) {
		*names = append(*names, t.selector.Name)
	}
	listings := c.byValue
	if t.kind == hasPrefix {
		listings = c.byPrefix
	}
	if later, listed := b.wide[t]; listed {
		if later == nil {
			later = new(listing)
			b.wide[t] = later
			for _, value := range t.values {
				listings[value].shared = &sharedListing{later, listings[value].shared}
			}
		}
		later.candidates = append(later.candidates, route)
		return
	}
	if t.isWide() {
		b.wide[t] = nil
	}
	for _, value := range t.values {
		l := b.listingIn(listings, value)
		l.candidates = append(l.candidates, route)
		if at, found := slices.BinarySearch(c.prefixLengths, len(value)); t.kind == hasPrefix && !found {
			c.prefixLengths = slices.Insert(c.prefixLengths, at, len(value))
		}
	}
}

// Selectors names the selectors under which the route at a position is listed. It is empty for a route that holds
// every message, or none.
func (x *Index) Selectors(position int) []string { return slices.Clone(x.selectors[position]) }

// Match appends to positions the routes that hold m, each once and in no particular order. If a selector panics, it
// appends every route and returns the panic as an error.
func (x *Index) Match(positions []int, m *producer.Message) ([]int, error) {
	matched, err := x.match(positions, m)
	if err == nil {
		return matched, nil
	}
	for i := range x.testedFor {
		positions = append(positions, i)
	}
	return positions, err
}

func (x *Index) match(positions []int, m *producer.Message) (_ []int, err error) {
	defer contain.Recover(&err)
	x.messageNumber++
	positions = append(positions, x.unrouted...)
	for _, c := range x.listed {
		x.read(c, m)
		if !c.present {
			continue
		}
		if c.value == Unreadable {
			positions = x.appendAllListed(positions, c, m)
			continue
		}
		positions = x.appendMatches(positions, c.listing, m)
		for _, length := range c.prefixLengths {
			if length > len(c.value) {
				break
			}
			positions = x.appendMatches(positions, c.byPrefix[c.value[:length]], m)
		}
	}
	return positions, nil
}

// appendAllListed tests every route that is listed under a column.
func (x *Index) appendAllListed(positions []int, c *column, m *producer.Message) []int {
	for _, listings := range []map[string]*listing{c.byValue, c.byPrefix} {
		for _, l := range listings {
			positions = x.appendMatches(positions, l, m)
		}
	}
	return positions
}

// appendMatches tests the candidates of a listing, which may be nil. It skips those that this message has already been
// tested against, since a route can be in several listings.
func (x *Index) appendMatches(positions []int, l *listing, m *producer.Message) []int {
	if l == nil {
		return positions
	}
	for shared := l.shared; shared != nil; shared = shared.next {
		positions = x.appendMatches(positions, shared.routes, m)
	}
	for _, route := range l.candidates {
		if x.testedFor[route.position] == x.messageNumber {
			continue
		}
		x.testedFor[route.position] = x.messageNumber
		next := route.firstStep
		for next >= 0 {
			s := &x.steps[next]
			x.read(s.column, m)
			if s.isMet() {
				next = s.yes
			} else {
				next = s.no
			}
		}
		if next == inRoute {
			positions = append(positions, int(route.position))
		}
	}
	return positions
}

// isMet reports whether the current message satisfies the step's term. The column must have been read.
func (s *step) isMet() bool {
	switch c := s.column; {
	case !c.present:
		return false
	case c.value == Unreadable:
		return true
	case s.term == nil:
		return c.listing == s.listing
	case s.term.kind == equals:
		_, found := slices.BinarySearch(s.term.values, c.value)
		return found
	default:
		return slices.ContainsFunc(s.term.values, func(prefix string) bool { return strings.HasPrefix(c.value, prefix) })
	}
}

// read runs a column's selector, unless it has already run for this message.
func (x *Index) read(c *column, m *producer.Message) {
	if c.readFor != x.messageNumber {
		c.value, c.present = c.selector.Select(m)
		c.listing, c.readFor = nil, x.messageNumber
		if c.wanted.mayHold(c.value) {
			c.listing = c.byValue[c.value]
		}
	}
}
