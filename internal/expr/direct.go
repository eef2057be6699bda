package expr

import (
	"bytes"
	"cmp"
	"strings"
	"unicode/utf8"

	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// This file evaluates the commonest terms on the raw body, since making values for them would take most of the time.
// Each function reports false for what it does not cover, or cannot afford. The term is then evaluated the usual way,
// from the steps that had been spent before.

// matchDirectly covers a condition made only of such terms. Its frame stays on the stack, and saves a trip to the pool.
func (p *program) matchDirectly(in *Input) (matches, ok bool) {
	if in.tally != nil {
		return false, false
	}
	var f frame
	f.Message, f.Stream, f.Format = in.Message, in.Stream, in.Format
	f.maxSteps = min(cmp.Or(p.maxSteps, quickSteps), quickSteps)
	matches, ok = f.truth(p.root)
	return matches, ok && (!in.Quick || !f.unescapedMuch)
}

// truth calls no node through its interface, as that would move the frame to the heap.
func (f *frame) truth(n node) (truth, ok bool) {
	var result ref.Val
	switch n := n.(type) {
	case *logical:
		for _, term := range n.terms {
			if truth, ok = f.truth(term); !ok || truth == bool(n.decisive) {
				break
			}
		}
		return truth, ok
	case *fieldComparison:
		result = n.eval(f)
	case *fieldText:
		result = n.eval(f)
	case *fieldMembership:
		result = n.eval(f)
	case *comparison:
		order, ok := n.order(f)
		return bool(n.relation.holds(order)), ok
	case *membership:
		return n.search(f)
	case *patternCall:
		return n.search(f)
	case *comprehension:
		truth = n.findsElement(f)
		return truth, truth
	}
	value, ok := result.(types.Bool)
	return bool(value), ok
}

// search covers matches, with a constant pattern.
func (n *patternCall) search(f *frame) (found, ok bool) {
	if n.fixed == nil || n.function.name != overloads.Matches {
		return false, false
	}
	text, ok := f.text(n.args[0])
	ok = ok && f.afford(n.fixed.searchSteps(len(text)))
	return ok && n.fixed.isIn(text), ok
}

// order compares arithmetic with a number, or a field in one case with a string.
func (n *comparison) order(f *frame) (order int, ok bool) {
	switch left := withoutNullTest(n.left).(type) {
	case *arithmetic:
		a, leftOK := f.number(left)
		b, rightOK := f.number(n.right)
		order, ok = a.compare(b)
		return order, ok && leftOK && rightOK
	case *call:
		if with, isText := constantString(n.right); isText && changesCase(left) {
			return orderInOneCase(f, left, with)
		}
	}
	return 0, false
}

func withoutNullTest(n node) node {
	if tested, ok := n.(*nonNull); ok {
		return tested.value
	}
	return n
}

// number is eval for arithmetic on fields and constants.
func (f *frame) number(n node) (number, bool) {
	switch n := withoutNullTest(n).(type) {
	case constant:
		return numberOf(n.value)
	case *field:
		if raw, _ := n.raw(f); raw.Kind() == jsondoc.Number && f.afford(1) {
			return parseNumber(raw), true
		}
	case *arithmetic:
		a, ok := f.number(n.left)
		if !ok || n.whole {
			break
		}
		if b, ok := f.number(n.right); ok {
			return n.combine(a, b)
		}
	}
	return number{}, false
}

// text is eval for a field that is a string.
func (f *frame) text(n node) (string, bool) {
	if n, ok := n.(*field); ok && n.variable != headersVariable { // a header is paid for twice
		text, ok := n.text(f)
		return text, ok && f.afford(textSteps(text))
	}
	return "", false
}

func changesCase(n *call) bool {
	return n.function.name == "lowerAscii" || n.function.name == "upperAscii"
}

func orderInOneCase(f *frame, n *call, with string) (order int, ok bool) {
	text, ok := f.text(n.args[0])
	if !ok || !f.afford(callSteps+(1+rewriteFactor)*textSteps(text)+min(textSteps(text), textSteps(with))/8) {
		return 0, false
	}
	changed := appendInOneCase(make([]byte, 0, 128), text, n.function.name)
	return bytes.Compare(changed, []byte(with)), true
}

// appendInOneCase is the function lowerAscii or upperAscii. Like those, it writes U+FFFD for a byte that is no UTF-8.
func appendInOneCase(out []byte, text, function string) []byte {
	first := 'a'
	if function == "lowerAscii" {
		first = 'A'
	}
	for _, c := range text {
		if uint32(c-first) < 26 {
			c ^= 'a' - 'A'
		}
		out = utf8.AppendRune(out, c)
	}
	return out
}

// rawList is eval for a field that is an array, and pays for going through it.
func (f *frame) rawList(n node) (jsondoc.Place, bool) {
	field, ok := n.(*field)
	if !ok {
		return jsondoc.Place{}, false
	}
	list, _ := field.place(f)
	return list, list.Kind() == jsondoc.Array && f.afford(1+int64(len(list.Value))/jsonBytesPerStep)
}

// search looks for a constant string in an array.
func (n *membership) search(f *frame) (found, ok bool) {
	sought, ok := constantString(n.element)
	if !ok {
		return false, false
	}
	list, ok := f.rawList(n.container)
	if !ok {
		return false, false
	}
	var size int64
	for element := list.Next(jsondoc.Place{}); element.Value != ""; element = list.Next(element) {
		found = found || element.Kind() == jsondoc.String && element.Text() == sought
		size++
	}
	return found, f.afford(size * (1 + textSteps(sought)/8))
}

// findsElement reports whether exists is true, as it nearly always is for a message that its route has chosen.
func (n *comprehension) findsElement(f *frame) bool {
	step := n.quantifier()
	if step == nil || !bool(step.decisive) || n.twoVariables {
		return false
	}
	list, ok := f.rawList(n.over)
	if !ok {
		return false
	}
	for element := list.Next(jsondoc.Place{}); element.Value != "" && f.afford(n.steps); element = list.Next(element) {
		if holds, ok := f.passes(step.terms[1], rawElement{n.first, element}); holds || !ok {
			return ok
		}
	}
	return false
}

// A rawElement is the variable of a loop over an array.
type rawElement struct {
	slot  slot
	place jsondoc.Place
}

// passes covers comparisons of the element's fields with constants, and && of those. Not holding may also be a failure.
func (f *frame) passes(test node, e rawElement) (holds, ok bool) {
	switch test := test.(type) {
	case *logical:
		holds, ok = true, !bool(test.decisive)
		for i := 0; i < len(test.terms) && holds && ok; i++ {
			holds, ok = f.passes(test.terms[i], e)
		}
		return holds, ok
	case *comparison:
		with, _ := test.right.(constant)
		found, ok := f.within(test.left, e)
		if text, isText := with.value.(types.String); isText && found.Kind() == jsondoc.String {
			return bool(test.relation.holds(strings.Compare(found.Text(), string(text)))), ok
		}
		if number, isNumber := numberOf(with.value); isNumber && found.Kind() == jsondoc.Number {
			order, ordered := parseNumber(found.Value).compare(number)
			return bool(test.relation.holds(order)), ok && ordered
		}
		return false, ok && with.value != nil && found.Kind() == jsondoc.Missing
	}
	return false, false
}

// within is eval for the element, or a field of it.
func (f *frame) within(n node, e rawElement) (jsondoc.Place, bool) {
	switch n := withoutNullTest(n).(type) {
	case slot:
		return e.place, n == e.slot
	case *access:
		name, isName := constantString(n.key)
		parent, ok := f.within(n.operand, e)
		ok = ok && isName && n.mode == getValue
		if ok && f.afford(textSteps(name)+int64(len(parent.Value))/textBytesPerStep) {
			return parent.Find([]jsondoc.Step{{Name: name}}), true
		}
	}
	return jsondoc.Place{}, false
}
