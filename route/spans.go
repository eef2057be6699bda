package route

import "slices"

type bound interface{ float64 | string }

// A span is the values that are at least from and, unless it is endless, less than before.
type span[T bound] struct {
	from, before T
	endless      bool
}

func (s span[T]) isEmpty() bool { return !s.endless && s.before <= s.from }

// spans finds the buckets whose spans have a value, with one binary search. The spans' ends cut all values into pieces,
// and each piece has the list of the buckets that cover it.
type spans[T bound] struct {
	ends  []T     // sorted
	lists []int32 // by piece, which is how many ends are at most the value
}

// newSpans builds the lists as a segment tree, in which a node's list goes on into its parent's. So n spans take at
// most 2n log n links, however they overlap.
func newSpans[T bound](groups []group, spanOf func(*term) span[T], first int32, l *links) *spans[T] {
	ends := make([]T, 0, 2*len(groups))
	for _, g := range groups {
		s := spanOf(g.term)
		ends = append(ends, s.from)
		if !s.endless {
			ends = append(ends, s.before)
		}
	}
	slices.Sort(ends)
	ends = slices.Clone(slices.Compact(ends))

	// Node i has the children 2i and 2i+1, and the leaves are the nodes from pieces on.
	pieces := len(ends) + 1
	heads, tails := make([]int32, 2*pieces), make([]int32, 2*pieces)
	add := func(node int, bucket int32) {
		heads[node] = l.prepend(bucket, heads[node])
		if tails[node] == 0 {
			tails[node] = heads[node]
		}
	}
	for i, g := range groups {
		s := spanOf(g.term)
		left, right := pieces+countUpTo(ends, s.from), 2*pieces
		if !s.endless {
			right = pieces + countUpTo(ends, s.before)
		}
		for ; left < right; left, right = (left+1)/2, right/2 {
			if left%2 == 1 {
				add(left, first+int32(i))
			}
			if right%2 == 1 {
				add(right-1, first+int32(i))
			}
		}
	}
	for node := 2; node < len(heads); node++ {
		if heads[node] == 0 {
			heads[node] = heads[node/2]
		} else {
			(*l)[tails[node]].next = heads[node/2]
		}
	}
	return &spans[T]{ends, slices.Clone(heads[pieces:])}
}

// countUpTo counts the elements that are at most v. Its loop has no branch that depends on v, as none could be
// foreseen.
func countUpTo[T bound](sorted []T, v T) (count int) {
	for size := len(sorted); size > 0; size /= 2 {
		passed := 0
		if sorted[count+size/2] <= v {
			passed = 1
		}
		count += -passed & (size - size/2)
	}
	return count
}

func (s *spans[T]) findAll(m *Matcher, values []T) {
	for _, v := range values {
		m.follow(s.lists[countUpTo(s.ends, v)])
	}
}

type numberFinder struct{ *spans[float64] }

func (f numberFinder) find(m *Matcher, values *Values) { f.findAll(m, values.numbers) }

type textFinder struct{ *spans[string] }

func (f textFinder) find(m *Matcher, values *Values) { f.findAll(m, values.texts) }
