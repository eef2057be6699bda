package route

import (
	"hash/maphash"
	"math/bits"
)

// A map of fewer values than this stays in the processor's cache, and needs no filter.
const filterFrom = 256

// A filter rules out most values that a large map lacks, from a thirtieth of the map's memory. It is a Bloom filter
// that keeps the bits of one value in one word. The zero filter rules out nothing.
type filter struct {
	seed  maphash.Seed
	words []uint64 // a power of two of them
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
