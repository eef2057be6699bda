package jsondoc

import (
	"strings"
	"sync"
	"sync/atomic"
	"unsafe"
)

const (
	// inlineMembers is how many top-level members are indexed with no allocation.
	inlineMembers = 20
	// maxFarMembers bounds the rest of the index. A wider object is searched instead.
	maxFarMembers = 492
)

// An index is what parsing a body found. Every message has one, so it is small: of the top-level members it holds only
// where each name starts, after its quote.
type index struct {
	rare  atomic.Pointer[rare]
	depth uint32
	// bare is set if the body is valid, with nothing before or after its value.
	bare bool
	// complete is set if every top-level member is in the index, and no name of one has an escape.
	complete bool
	inlined  uint8 // how many of the members, from the first
	inline   [inlineMembers]uint16
}

// rare is what only a wide, long or invalid body needs.
type rare struct {
	err      error
	far      []int    // the members after the inlined ones
	searches sync.Map // search to Value
}

type search struct {
	within *byte
	step   Step
}

func (x *index) rarePart() *rare {
	if x.rare.Load() == nil {
		x.rare.CompareAndSwap(nil, new(rare))
	}
	return x.rare.Load()
}

func (x *index) addFar(start int) {
	r := x.rarePart()
	r.far = append(r.far, start)
	x.complete = len(r.far) <= maxFarMembers
}

// member needs a complete index.
func (x *index) member(text, name string) Value {
	next := len(text) + 1
	if r := x.rare.Load(); r != nil {
		if v := lastNamed(text, name, r.far, next); v != "" {
			return v
		}
		if len(r.far) > 0 {
			next = r.far[0]
		}
	}
	return lastNamed(text, name, x.inline[:x.inlined], next)
}

// lastNamed searches a run of members. next is where the name after them starts, or one past the end of the text.
func lastNamed[Start uint16 | int](text, name string, starts []Start, next int) Value {
	for i := len(starts) - 1; i >= 0; i-- { //nolint:modernize // an iterator is measurably slower here
		start := int(starts[i])
		quote := start + len(name)
		if at(text, quote) == '"' && text[start:quote] == name && strings.IndexByte(name, '"') < 0 {
			// The value ends before a comma and the next name's quote, or before the closing brace.
			end := skipSpaceBack(text, skipSpaceBack(text, next-1)-1)
			return Value(text[afterSeparator(text, quote+1):end])
		}
		next = start
	}
	return ""
}

// skipSpaceBack needs valid JSON, and an end outside any string.
func skipSpaceBack(text string, end int) int {
	for text[end-1] <= ' ' {
		end--
	}
	return end
}

// followOnce keeps a large body from being searched again by every trigger that reads the same field.
func (x *index) followOnce(v Value, step Step) Value {
	searches, key := &x.rarePart().searches, search{unsafe.StringData(string(v)), step}
	if found, ok := searches.Load(key); ok {
		return found.(Value)
	}
	found := v.follow(step)
	searches.Store(key, found)
	return found
}
