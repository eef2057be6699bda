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
	unrouted  []int
	listed    []*column  // the columns that have listings, which every message consults
	selectors [][]string // by position: the names that the route is listed under

	// With thousands of routes the cost of a match is its cache misses, so routes are laid out flat, as steps.
	steps         []step
	testedIn      []uint64 // by position
	messageNumber uint64   // counts messages, so that per-message marks need no clearing
}

// A step tests one term and says which step comes next, or gives the verdict.
type step struct {
	column  *column
	listing *listing // for a term that wants one exact value
	term    *node    // for any other
	yes, no int32
}

const (
	inRoute    = -1
	notInRoute = -2
)

// A listing is one wanted value or prefix, and the routes listed under it.
type listing struct {
	candidates []candidate
	first      [1]candidate // spares most listings an allocation for those
}

type candidate struct{ position, firstStep int32 }

// A column is one selector, the values wanted of it, and its value for the current message.
type column struct {
	selector      Selector
	byValue       map[string]*listing
	byPrefix      map[string]*listing
	wanted        filter // of the keys of byValue
	prefixLengths []int
	name          []string // of the selector, for the routes that are listed under no other; nil until one is

	readIn  uint64
	value   string
	present bool
	listing *listing // nil if no route wants the value
}

// NewIndex indexes routes by their position in the slice.
func NewIndex(routes []Route) *Index {
	x := &Index{selectors: make([][]string, len(routes)), testedIn: make([]uint64, len(routes))}
	b := &builder{Index: x, columns: map[string]*column{}}
	usage := countUsage(routes)
	for i, r := range routes {
		if r.Everything() {
			x.unrouted = append(x.unrouted, i)
			continue
		}
		terms := usage.bestCover(r.node).terms
		var met *node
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

// A builder allocates listings and their values in bulk, so that they lie together and cost the garbage collector
// little.
type builder struct {
	*Index
	columns map[string]*column
	unused  []listing
	made    int // listings
	values  strings.Builder
}

func (b *builder) columnOf(t *node) *column {
	c := b.columns[t.selector.Name]
	if c == nil {
		c = &column{selector: t.selector, byValue: map[string]*listing{}, byPrefix: map[string]*listing{}}
		b.columns[t.selector.Name] = c
	}
	return c
}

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

// layOut adds the steps that go on to yes if n holds and to no if it does not, and returns the first. The term met
// needs no step, as the route is tested only once that term is known to hold.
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
	for i := range x.testedIn {
		positions = append(positions, i)
	}
	return positions, err
}

func (x *Index) match(positions []int, m *producer.Message) (_ []int, err error) {
	defer contain.Recover(&err)
	x.messageNumber++
	positions = append(positions, x.unrouted...)
	for _, c := range x.listed {
		if x.read(c, m); !c.present {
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

func (x *Index) appendMatches(positions []int, l *listing, m *producer.Message) []int {
	if l == nil {
		return positions
	}
	for _, route := range l.candidates {
		if x.testedIn[route.position] == x.messageNumber {
			continue
		}
		x.testedIn[route.position] = x.messageNumber
		next := route.firstStep
		for next >= 0 {
			s := &x.steps[next]
			x.read(s.column, m)
			if next = s.no; s.isMet() {
				next = s.yes
			}
		}
		if next == inRoute {
			positions = append(positions, int(route.position))
		}
	}
	return positions
}

// holds needs the column to have been read.
func (s *step) isMet() bool {
	switch c := s.column; {
	case !c.present:
		return false
	case s.term == nil:
		return c.listing == s.listing
	case s.term.kind == equals:
		_, found := slices.BinarySearch(s.term.values, c.value)
		return found
	default:
		return slices.ContainsFunc(s.term.values, func(prefix string) bool { return strings.HasPrefix(c.value, prefix) })
	}
}

func (x *Index) read(c *column, m *producer.Message) {
	if c.readIn != x.messageNumber {
		c.value, c.present = c.selector.Select(m)
		c.listing, c.readIn = nil, x.messageNumber
		if c.wanted.mayHold(c.value) {
			c.listing = c.byValue[c.value]
		}
	}
}
