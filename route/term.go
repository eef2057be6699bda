package route

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// A kind is the test that a term makes. They are in order of what it costs to look one up.
type kind uint8

const (
	equals kind = iota
	hasPrefix
	hasSuffix
	numberRange
	textRange
	contains
	exists
	except
)

// A term is one test of one field.
type term struct {
	field     *Field
	kind      kind
	texts     []string  // sorted and without repeats, or the two ends of a textRange
	low, high float64   // of a numberRange
	only      [1]string // backs texts if there is one, which leaves the garbage collector an object fewer
}

func (t *term) eachTerm(visit func(*term)) { visit(t) }

func (t *term) holds(read func(*Field) *Values) bool { return t.accepts(read(t.field)) }

func (t *term) accepts(v *Values) bool {
	switch {
	case v.unreadable:
		return true
	case t.kind == exists:
		return !v.isEmpty()
	case t.kind == numberRange:
		return slices.ContainsFunc(v.numbers, func(n float64) bool { return t.low <= n && n <= t.high })
	}
	return slices.ContainsFunc(v.texts, t.acceptsText)
}

func (t *term) acceptsText(text string) bool {
	switch t.kind {
	case equals:
		return t.has(text)
	case except:
		return !t.has(text)
	case textRange:
		return t.texts[0] <= text && (text < t.texts[1] || t.texts[1] == "")
	case hasPrefix:
		return slices.ContainsFunc(t.texts, func(prefix string) bool { return strings.HasPrefix(text, prefix) })
	case hasSuffix:
		return slices.ContainsFunc(t.texts, func(suffix string) bool { return strings.HasSuffix(text, suffix) })
	default:
		return slices.ContainsFunc(t.texts, func(part string) bool { return strings.Contains(text, part) })
	}
}

func (t *term) has(text string) bool {
	if len(t.texts) == 1 {
		return t.texts[0] == text
	}
	_, found := slices.BinarySearch(t.texts, text)
	return found
}

// isList reports whether the term is met by meeting any one of its texts.
func (t *term) isList() bool { return t.kind <= hasSuffix || t.kind == contains }

// isWide reports whether a term has so many texts that the routes which share it should not each go through them.
func (t *term) isWide() bool { return len(t.texts) > 16 }

// A test is the same for terms of one field and kind that hold the same messages.
type test struct {
	text, before string
	low, high    float64
	wide         *term
}

// test is not for a list that has from 1 to 16 texts, which are taken one by one.
func (t *term) test() test {
	switch {
	case t.isWide():
		return test{wide: t}
	case t.kind == textRange:
		return test{text: t.texts[0], before: t.texts[1]}
	case t.kind == except:
		return test{text: fmt.Sprintf("%q", t.texts)}
	}
	return test{low: t.low, high: t.high}
}

func (t *term) numberSpan() span[float64] {
	return span[float64]{t.low, math.Nextafter(t.high, math.Inf(1)), math.IsInf(t.high, 1)}
}

func (t *term) textSpan() span[string] { return span[string]{t.texts[0], t.texts[1], t.texts[1] == ""} }
