package route

import (
	"cmp"
	"slices"
)

// A level is the index of a fixed set of routes.
//
// It is a tree of buckets. A bucket has candidates, which are routes to test, and lookups, each of which leads from the
// values of one field to further buckets. The first bucket is visited for every message. Each route is listed there
// under the terms that best tell it from the others. Where many routes end up in one bucket all the same, that has
// lookups of its own for their other terms, which is how terms are intersected.
//
// With thousands of routes, most of a match's cost is cache misses, and a large share of the rest is the garbage
// collector's. So the parts lie in flat slices, and refer to one another by position.
type level struct {
	entries []Entry // in order of ID
	// listedUnder has for each entry a position in names, which has the names of the fields that it is listed under.
	listedUnder []int32
	names       [][]string

	columns  []column
	columnOf map[fieldKey]int32
	// slots is how many readings a [Matcher] needs for this level and the older ones.
	slots int32

	buckets    []bucket
	lookups    []lookup
	links      links
	candidates []candidate
	steps      []step
}

// A column is a field that the routes of a level read.
type column struct {
	field *Field
	slot  int32 // of its reading in a [Matcher]; the same in all the levels of a table
	terms int32 // how many of the level's terms are on it
}

// An extent is a run of positions in one of a level's slices.
type extent struct{ start, end int32 }

type bucket struct{ candidates, lookups extent }

// A lookup leads to the buckets of the terms of one kind on one column.
type lookup struct {
	column  int32
	buckets extent
	finder  finder
}

// A finder calls m.follow for the lists of the buckets whose terms accept one of the values.
type finder interface {
	find(m *Matcher, values *Values)
}

// A link is one element of a list of buckets. Lists share their tails. Position 0 is unused, and ends a list.
type link struct{ bucket, next int32 }

type links []link

// prepend returns a list that has a bucket and then the list next.
func (l *links) prepend(bucket, next int32) int32 {
	*l = append(*l, link{bucket, next})
	return int32(len(*l) - 1)
}

// A candidate is a route that may hold a message, and the step at which the test of its remaining terms starts.
type candidate struct{ id, firstStep int32 }

// A step tests one term of a route. Then yes or no is the position of the next step, or inRoute, or notInRoute.
type step struct {
	term            *term
	column, yes, no int32
}

const (
	inRoute    = -1
	notInRoute = -2
)

func (l *level) position(id int) (int, bool) {
	return slices.BinarySearchFunc(l.entries, id, func(e Entry, id int) int { return cmp.Compare(e.ID, id) })
}
