// Package cow has collections that never change, and so are read with no lock. A change makes a new collection, which
// copies one page of the old one and shares the others.
package cow

import (
	"iter"
	"slices"
	"strings"
)

const pageLength = 256

// A Map is sorted by key. Its zero value is empty.
type Map[V any] struct {
	pages []*page[V] // none is empty
	size  int
}

type page[V any] struct{ items []item[V] }

type item[V any] struct {
	key   string
	value V
}

// Len returns the number of keys.
func (m Map[V]) Len() int { return m.size }

// Get returns the zero value and false for a key that the map lacks.
func (m Map[V]) Get(key string) (value V, found bool) {
	if p, i, found := m.find(key); found {
		return m.pages[p].items[i].value, true
	}
	return value, false
}

// find returns where a key is, or where it belongs.
func (m Map[V]) find(key string) (p, i int, found bool) {
	if len(m.pages) == 0 {
		return 0, 0, false
	}
	p, found = slices.BinarySearchFunc(m.pages, key, func(p *page[V], key string) int {
		return strings.Compare(p.items[0].key, key)
	})
	if found || p == 0 {
		return p, 0, found
	}
	i, found = slices.BinarySearchFunc(m.pages[p-1].items, key, func(it item[V], key string) int {
		return strings.Compare(it.key, key)
	})
	return p - 1, i, found
}

// All yields the keys in order, with their values.
func (m Map[V]) All() iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		for _, p := range m.pages {
			for _, it := range p.items {
				if !yield(it.key, it.value) {
					return
				}
			}
		}
	}
}

// Values yields the values in order of key.
func (m Map[V]) Values() iter.Seq[V] {
	return func(yield func(V) bool) {
		for _, value := range m.All() {
			if !yield(value) {
				return
			}
		}
	}
}

// Differences yields, in order, each key that only one of two maps has, or that has different values in them. It passes
// over the pages that they share, so it is quick for a map and another that was made from it.
func Differences[V comparable](a, b Map[V]) iter.Seq[string] {
	return func(yield func(string) bool) {
		x, y := cursor[V]{pages: a.pages}, cursor[V]{pages: b.pages}
		for len(x.pages)+len(y.pages) > 0 {
			var key string
			differs := true
			switch {
			case len(y.pages) == 0 || len(x.pages) > 0 && x.peek().key < y.peek().key:
				key = x.next().key
			case len(x.pages) == 0 || y.peek().key < x.peek().key:
				key = y.next().key
			case x.pages[0] == y.pages[0]:
				x, y, differs = cursor[V]{pages: x.pages[1:]}, cursor[V]{pages: y.pages[1:]}, false
			default:
				key = x.peek().key
				differs = x.next().value != y.next().value
			}
			if differs && !yield(key) {
				return
			}
		}
	}
}

// A cursor is a place in the first of some pages.
type cursor[V any] struct {
	pages []*page[V]
	at    int
}

func (c *cursor[V]) peek() item[V] { return c.pages[0].items[c.at] }

func (c *cursor[V]) next() item[V] {
	it := c.peek()
	c.at++
	if c.at == len(c.pages[0].items) {
		*c = cursor[V]{pages: c.pages[1:]}
	}
	return it
}

// A MapEditor makes a new map from an old one.
type MapEditor[V any] struct {
	Map[V] // the result so far, which later edits may still change
	owned  map[*page[V]]bool
}

// Edit returns an editor that starts from the map, and leaves it as it is.
func (m Map[V]) Edit() *MapEditor[V] { return &MapEditor[V]{Map: m} }

// own returns a page that may be changed.
func (e *MapEditor[V]) own(p int) *page[V] {
	if e.owned == nil {
		e.pages, e.owned = slices.Clone(e.pages), map[*page[V]]bool{}
	}
	if !e.owned[e.pages[p]] {
		e.pages[p] = &page[V]{slices.Clone(e.pages[p].items)}
		e.owned[e.pages[p]] = true
	}
	return e.pages[p]
}

// Set adds a key, or changes its value.
func (e *MapEditor[V]) Set(key string, value V) {
	if e.size == 0 {
		e.Map = Map[V]{pages: []*page[V]{{[]item[V]{{key, value}}}}, size: 1}
		return
	}
	p, i, found := e.find(key)
	changed := e.own(p)
	if found {
		changed.items[i].value = value
		return
	}
	changed.items = slices.Insert(changed.items, i, item[V]{key, value})
	e.size++
	if len(changed.items) == pageLength {
		second := &page[V]{slices.Clone(changed.items[pageLength/2:])}
		changed.items = slices.Clone(changed.items[:pageLength/2])
		e.pages, e.owned[second] = slices.Insert(e.pages, p+1, second), true
	}
}

// Delete removes a key, if the map has it.
func (e *MapEditor[V]) Delete(key string) {
	p, i, found := e.find(key)
	if !found {
		return
	}
	changed := e.own(p)
	changed.items = slices.Delete(changed.items, i, i+1)
	e.size--
	if len(changed.items) == 0 {
		e.pages = slices.Delete(e.pages, p, p+1)
	}
}

// Done returns the new map. Later edits do not change it.
func (e *MapEditor[V]) Done() Map[V] {
	for p := range e.owned {
		p.items = slices.Clone(p.items) // Inserting has left room, which would never be used.
	}
	e.owned = nil
	return e.Map
}
