package route

import (
	"maps"
	"slices"

	"github.com/triggerd/triggerd/producer"
)

// An Entry is a route and the ID by which a [Table] knows it.
type Entry struct {
	// ID is chosen by the caller. IDs must not be negative, and should be small and dense, as a [Matcher] keeps a few
	// bytes for each up to the greatest. One may be used again once it has been removed.
	ID    int
	Route Route
}

// Input is what routes are matched against.
type Input struct {
	Message *producer.Message
	// Parsed is what the caller has already worked out about the body, for selectors that know its type. It may be nil.
	Parsed any
}

// A Table is an immutable index of routes. Nil is the empty table.
type Table struct{ routes map[int]Route }

// With returns a table that lacks the removed IDs and then has the added entries. t stays as it was.
func (t *Table) With(added []Entry, removed []int) *Table {
	next := &Table{map[int]Route{}}
	if t != nil {
		maps.Copy(next.routes, t.routes)
	}
	for _, id := range removed {
		delete(next.routes, id)
	}
	for _, e := range added {
		next.routes[e.ID] = e.Route
	}
	return next
}

func (t *Table) index() (ids []int, x *Index) {
	if t == nil {
		return nil, NewIndex(nil)
	}
	ids = slices.Sorted(maps.Keys(t.routes))
	routes := make([]Route, len(ids))
	for i, id := range ids {
		routes[i] = t.routes[id]
	}
	return ids, NewIndex(routes)
}

// Selectors names the selectors under which a route is listed.
func (t *Table) Selectors(id int) []string {
	ids, x := t.index()
	at, found := slices.BinarySearch(ids, id)
	if !found {
		return nil
	}
	return x.Selectors(at)
}

// Concurrent reports whether several goroutines may match against t at once, each with its own [Matcher].
func (t *Table) Concurrent() bool { return t == nil || len(t.routes) == 0 }

// A Matcher is the scratch space with which one goroutine matches messages. The zero Matcher is ready for use.
type Matcher struct {
	table *Table
	ids   []int
	index *Index
}

// Match appends to ids those of the routes that hold the message, each once and in no particular order. If a selector
// panics, it appends every ID and returns the panic as an error.
func (m *Matcher) Match(ids []int, t *Table, in Input) ([]int, error) {
	if m.index == nil || m.table != t {
		m.table = t
		m.ids, m.index = t.index()
	}
	first := len(ids)
	ids, err := m.index.Match(ids, in.Message)
	for i := first; i < len(ids); i++ {
		ids[i] = m.ids[ids[i]]
	}
	return ids, err
}
