package route

import (
	"hash/maphash"
	"math/bits"
)

// filterFrom is the size from which a map gets a filter. A smaller one stays in the processor's cache, and is quick to
// look up in.
const filterFrom = 256

// A filter rules out most values that a large map lacks. It takes a thirtieth of the map's memory, so it causes fewer
// cache misses. It is a Bloom filter that keeps the bits of one value in one word. The zero filter rules out nothing.
type filter struct {
	seed  maphash.Seed
	words []uint64 // their number is a power of two
}

func newFilter(values map[string]*listing) filter {
	if len(values) < filterFrom {
		return filter{}
	}
	const mostPerWord = 6
	f := filter{maphash.MakeSeed(), make([]uint64, 1<<bits.Len(uint(len(values)/mostPerWord)))}
	for value := range values {
		word, marks := f.place(value)
		*word |= marks
	}
	return f
}

// place returns the word of the filter that a value belongs to, and the three bits that stand for the value there.
func (f *filter) place(value string) (word *uint64, marks uint64) {
	h := maphash.String(f.seed, value)
	return &f.words[h>>32&uint64(len(f.words)-1)], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63)
}

func (f *filter) mayHold(value string) bool {
	if f.words == nil {
		return true
	}
	word, marks := f.place(value)
	return *word&marks == marks
}
