package route

import "github.com/triggerd/triggerd/producer"

// An Index finds the routes that hold a message. It is a [Table] of routes that do not change, with a [Matcher].
//
// A stream builds its own, so a program needs one only to test its routes. An Index is not safe for concurrent use.
type Index struct {
	table   *Table
	matcher Matcher
}

// NewIndex indexes routes by their position in the slice.
func NewIndex(routes []Route) *Index {
	entries := make([]Entry, len(routes))
	for i, r := range routes {
		entries[i] = Entry{ID: i, Route: r}
	}
	return &Index{table: new(Table).With(entries, nil)}
}

// Selectors names the selectors under which the route at a position is listed. It is empty for a route that holds
// every message, or none.
func (x *Index) Selectors(position int) []string { return x.table.Selectors(position) }

// Match appends to positions the routes that hold m, each once and in no particular order. If a selector panics, it
// appends every route and returns the panic as an error.
func (x *Index) Match(positions []int, m *producer.Message) ([]int, error) {
	return x.matcher.Match(positions, x.table, Input{Message: m})
}
