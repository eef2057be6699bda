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
// An Index is not safe for concurrent use.
type Index struct {
	entries  []entry
	unrouted []int
	columns  map[string]*column
	listed   []*column // the columns that have listings, which every message consults
	round    uint64    // counts messages, so that per-message marks need no clearing
}

type entry struct {
	root     *node
	listedBy []*node
	testedIn uint64
}

// A column is one selector, the routes listed under its values, and its value for the current message.
type column struct {
	selector      Selector
	byValue       map[string][]int
	byPrefix      map[string][]int
	prefixLengths []int

	readIn  uint64
	value   string
	present bool
}

// NewIndex indexes routes by their position in the slice.
func NewIndex(routes []Route) *Index {
	x := &Index{entries: make([]entry, len(routes)), columns: map[string]*column{}}
	census := takeCensus(routes)
	for i, r := range routes {
		if r.Everything() {
			x.unrouted = append(x.unrouted, i)
			continue
		}
		r.node.eachTerm(func(t *node) {
			if x.columns[t.selector.Name] == nil {
				x.columns[t.selector.Name] = &column{selector: t.selector}
			}
		})
		x.entries[i] = entry{root: r.node, listedBy: census.bestCover(r.node).terms}
		for _, t := range x.entries[i].listedBy {
			x.list(i, t)
		}
	}
	return x
}

func (x *Index) list(position int, t *node) {
	c := x.columns[t.selector.Name]
	if c.byValue == nil {
		c.byValue, c.byPrefix = map[string][]int{}, map[string][]int{}
		x.listed = append(x.listed, c)
	}
	for _, value := range t.values {
		if t.kind == equals {
			c.byValue[value] = append(c.byValue[value], position)
			continue
		}
		c.byPrefix[value] = append(c.byPrefix[value], position)
		if at, found := slices.BinarySearch(c.prefixLengths, len(value)); !found {
			c.prefixLengths = slices.Insert(c.prefixLengths, at, len(value))
		}
	}
}

// Selectors names the selectors under which the route at a position is listed. It is empty for a route that holds
// every message, or none.
func (x *Index) Selectors(position int) []string {
	var names []string
	for _, t := range x.entries[position].listedBy {
		if !slices.Contains(names, t.selector.Name) {
			names = append(names, t.selector.Name)
		}
	}
	return names
}

// Match appends to positions the routes that hold m, each once and in no particular order. If a selector panics, it
// appends every route and returns the panic as an error.
func (x *Index) Match(positions []int, m *producer.Message) ([]int, error) {
	matched, err := x.match(positions, m)
	if err == nil {
		return matched, nil
	}
	for i := range x.entries {
		positions = append(positions, i)
	}
	return positions, err
}

func (x *Index) match(positions []int, m *producer.Message) (_ []int, err error) {
	defer contain.Recover(&err)
	x.round++
	positions = append(positions, x.unrouted...)
	for _, c := range x.listed {
		value, ok := x.read(c, m)
		if !ok {
			continue
		}
		positions = x.appendHolding(positions, c.byValue[value], m)
		for _, length := range c.prefixLengths {
			if length > len(value) {
				break
			}
			positions = x.appendHolding(positions, c.byPrefix[value[:length]], m)
		}
	}
	return positions, nil
}

func (x *Index) appendHolding(positions, candidates []int, m *producer.Message) []int {
	for _, position := range candidates {
		e := &x.entries[position]
		if e.testedIn == x.round {
			continue
		}
		e.testedIn = x.round
		if e.root.isTerm() || x.holds(e.root, m) {
			positions = append(positions, position)
		}
	}
	return positions
}

func (x *Index) holds(n *node, m *producer.Message) bool {
	if !n.isTerm() {
		decisive := n.kind == anyOf
		for _, child := range n.children {
			if x.holds(child, m) == decisive {
				return decisive
			}
		}
		return !decisive
	}
	value, ok := x.read(x.columns[n.selector.Name], m)
	if !ok {
		return false
	}
	if n.kind == equals {
		_, found := slices.BinarySearch(n.values, value)
		return found
	}
	return slices.ContainsFunc(n.values, func(prefix string) bool { return strings.HasPrefix(value, prefix) })
}

func (x *Index) read(c *column, m *producer.Message) (string, bool) {
	if c.readIn != x.round {
		c.value, c.present = c.selector.Select(m)
		c.readIn = x.round
	}
	return c.value, c.present
}
