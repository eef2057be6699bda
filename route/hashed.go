package route

import (
	"hash/maphash"
	"math/bits"
	"slices"
)

var seed = maphash.MakeSeed()

// A hashed finds buckets by a whole text, a prefix or a suffix. It keeps 64-bit hashes and not the texts, so it has no
// pointers. Should two hashes ever be equal, a route would only hold one message more.
type hashed struct {
	kind    kind
	lists   map[uint64]int32
	filter  filter
	lengths []int // of the prefixes or suffixes, in rising order
}

func newHashed(kind kind, groups []group, keys int, first int32, l *links) *hashed {
	h := &hashed{kind: kind, lists: make(map[uint64]int32, keys), filter: newFilter(keys)}
	for i, g := range groups {
		for _, text := range g.texts() {
			hash := maphash.String(seed, text)
			h.lists[hash] = l.prepend(first+int32(i), h.lists[hash])
			h.filter.add(hash)
			if at, found := slices.BinarySearch(h.lengths, len(text)); !found && kind != equals {
				h.lengths = slices.Insert(h.lengths, at, len(text))
			}
		}
	}
	return h
}

func (h *hashed) find(m *Matcher, values *Values) {
	for _, text := range values.texts {
		if h.kind == equals {
			h.findKey(m, text)
		}
		for _, length := range h.lengths {
			if length > len(text) {
				break
			}
			if h.kind == hasPrefix {
				h.findKey(m, text[:length])
			} else {
				h.findKey(m, text[len(text)-length:])
			}
		}
	}
}

func (h *hashed) findKey(m *Matcher, key string) {
	if hash := maphash.String(seed, key); h.filter.mayHold(hash) {
		m.follow(h.lists[hash])
	}
}

// A filter rules out most hashes that a map lacks. It takes a tenth of the map's memory, so it causes fewer cache
// misses. It is a Bloom filter that keeps the bits of one hash in one word. Its length is a power of two.
type filter []uint64

func newFilter(keys int) filter {
	const mostPerWord = 6
	return make(filter, 1<<bits.Len(uint(keys/mostPerWord)))
}

// place returns the word that a hash belongs to, and the three bits that stand for it there.
func (f filter) place(hash uint64) (word *uint64, marks uint64) {
	return &f[hash>>32&uint64(len(f)-1)], 1<<(hash&63) | 1<<(hash>>6&63) | 1<<(hash>>12&63)
}

func (f filter) add(hash uint64) {
	word, marks := f.place(hash)
	*word |= marks
}

func (f filter) mayHold(hash uint64) bool {
	word, marks := f.place(hash)
	return *word&marks == marks
}
