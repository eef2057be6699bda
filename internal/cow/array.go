package cow

import "slices"

// An Array has a value for each of some small numbers. Its zero value is empty.
type Array[V any] struct{ pages []*[pageLength]V }

// Get returns the value that was set at an index.
func (a Array[V]) Get(index int) V { return a.pages[uint(index)/pageLength][uint(index)%pageLength] }

// With returns an array in which some indexes have new values.
func (a Array[V]) With(values map[int]V) Array[V] {
	next := Array[V]{slices.Clone(a.pages)}
	for index, value := range values {
		p := index / pageLength
		for p >= len(next.pages) {
			next.pages = append(next.pages, new([pageLength]V))
		}
		if p < len(a.pages) && next.pages[p] == a.pages[p] {
			next.pages[p] = new(*a.pages[p])
		}
		next.pages[p][index%pageLength] = value
	}
	return next
}
