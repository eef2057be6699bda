package route

import (
	"cmp"
	"slices"
)

// An Entry is a route and the ID by which a [Table] knows it.
type Entry struct {
	// ID is chosen by the caller. IDs must not be negative, and should be small and dense, as a [Matcher] keeps four
	// bytes for each up to the greatest. One may be used again once it has been removed.
	ID    int
	Route Route
	// Source, if set, gives the route in place of Route. The table then does not keep the route, which can take more
	// memory than its place in the index, and asks for it again when a later change needs it.
	Source Source
}

// A Source gives the same route whenever it is asked. Only [Table.With] asks.
type Source interface{ Route() Route }

// withRoute returns the entry with its Route filled in.
func (e Entry) withRoute() Entry {
	if e.Source != nil {
		e.Route = e.Source.Route()
	}
	return e
}

// A Table is an immutable index of routes. A [Matcher] finds those that hold a message, at a cost that depends on the
// number of distinct fields and not on the number of routes. Nil is the empty table.
type Table struct {
	// The layers are oldest first, and each was at most an eighth of the one before when it was built. So there are few,
	// and a route is indexed again only a few dozen times, however the table grows.
	layers      []layer
	serialTerms int // how many terms are on fields that are not concurrent
}

const (
	layerRatio    = 8
	smallestLayer = 32 // a smaller one is quicker to rebuild than it is worth searching beside another
)

// A layer is a level, and what one table has removed from it.
type layer struct {
	*level
	removed      int
	removedIDs   counts
	removedTerms counts // by column
}

func (l *layer) size() int { return len(l.entries) - l.removed }

// With returns a table that lacks the removed IDs, and then has the added entries. An entry replaces any other with its
// ID, and removing an ID that is not there does nothing. t stays as it was, and shares most of its memory with the
// result. Over many calls, the time taken is in proportion to the entries added and removed.
func (t *Table) With(added []Entry, removed []int) *Table {
	next := new(Table)
	if t != nil {
		next.layers, next.serialTerms = slices.Clone(t.layers), t.serialTerms
	}
	entries := latestByID(added)
	gone := slices.Clone(removed)
	for i, e := range entries {
		gone, entries[i] = append(gone, e.ID), e.withRoute()
		entries[i].Route.eachTerm(func(t *term) { next.countTerm(t, 1) })
	}
	slices.Sort(gone)
	gone = slices.Compact(gone)
	for i := range next.layers {
		next.remove(&next.layers[i], gone)
	}
	next.merge(entries)
	return next
}

func byID(a, b Entry) int { return cmp.Compare(a.ID, b.ID) }

// latestByID returns a copy of the entries in order of ID, with only the last of those that have the same one.
func latestByID(entries []Entry) []Entry {
	entries = slices.Clone(entries)
	slices.SortStableFunc(entries, byID)
	kept := entries[:0]
	for i, e := range entries {
		if i+1 == len(entries) || entries[i+1].ID != e.ID {
			kept = append(kept, e)
		}
	}
	return kept
}

func (t *Table) countTerm(of *term, change int) {
	if !of.field.Concurrent {
		t.serialTerms += change
	}
}

// remove takes IDs without repeats.
func (t *Table) remove(l *layer, ids []int) {
	var found, columns []int
	for _, id := range ids {
		at, ok := l.find(id)
		if !ok {
			continue
		}
		found = append(found, id)
		l.entries[at].withRoute().Route.eachTerm(func(of *term) {
			t.countTerm(of, -1)
			columns = append(columns, int(l.columnOf[of.field.key()]))
		})
	}
	l.removed += len(found)
	l.removedIDs, l.removedTerms = l.removedIDs.plus(found), l.removedTerms.plus(columns)
}

// find returns the position of an entry that has not been removed.
func (l *layer) find(id int) (int, bool) {
	at, found := l.position(id)
	return at, found && l.removedIDs.at(id) == 0
}

// merge makes one level of the new entries, of the layers from the first that is half removed, and of those that are
// not much larger than all that.
func (t *Table) merge(entries []Entry) {
	kept := slices.IndexFunc(t.layers, func(l layer) bool { return l.removed >= l.size() })
	if kept < 0 {
		kept = len(t.layers)
	}
	size := len(entries)
	for _, l := range t.layers[kept:] {
		size += l.size()
	}
	for size > 0 && kept > 0 && t.layers[kept-1].size() < max(layerRatio*size, smallestLayer) {
		kept--
		size += t.layers[kept].size()
	}
	all := make([]Entry, 0, size)
	for _, l := range t.layers[kept:] {
		for _, e := range l.entries {
			if l.removedIDs.at(e.ID) == 0 {
				all = append(all, e.withRoute())
			}
		}
	}
	all = append(all, entries...)
	t.layers = slices.Delete(t.layers, kept, len(t.layers))
	if size > 0 {
		slices.SortFunc(all, byID)
		t.layers = append(t.layers, layer{level: newLevel(all, t.layers)})
	}
}

// Selectors names the selectors and fields under which a route is listed. It is empty for a route that holds every
// message, or none, and for an ID that the table lacks.
func (t *Table) Selectors(id int) []string {
	if t == nil {
		return nil
	}
	for _, l := range t.layers {
		if at, found := l.find(id); found {
			return slices.Clone(l.names[l.listedUnder[at]])
		}
	}
	return nil
}

// Concurrent reports whether several goroutines may match against t at once, each with its own [Matcher]. They may if
// every route is made only of fields that are concurrent, and so of no [Selector].
func (t *Table) Concurrent() bool { return t == nil || t.serialTerms == 0 }

// counts is an immutable array of numbers, nearly all zero. It is in pages, so that a changed copy is quick to make.
type counts []*[pageSize]int32

const pageSize = 512

func (c counts) at(i int) int32 {
	if page := uint(i) / pageSize; page < uint(len(c)) && c[page] != nil {
		return c[page][uint(i)%pageSize]
	}
	return 0
}

// plus returns the counts with one added at each of the positions.
func (c counts) plus(positions []int) counts {
	if len(positions) == 0 {
		return c
	}
	sum := make(counts, max(len(c), slices.Max(positions)/pageSize+1))
	copy(sum, c)
	for _, i := range positions {
		page := i / pageSize
		if sum[page] == nil {
			sum[page] = new([pageSize]int32)
		} else if page < len(c) && sum[page] == c[page] {
			sum[page] = new(*c[page])
		}
		sum[page][i%pageSize]++
	}
	return sum
}
