package expr

import (
	"strings"

	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/triggerd/triggerd/route"
)

// A textTest is a function that looks for one text in another.
type textTest struct {
	function string
	holds    func(text, part string) bool
	route    func(f *route.Field, parts ...string) route.Route
	// moreSteps is zero for the test that takes no steps on a field.
	moreSteps int64
}

var textTests = map[string]*textTest{
	overloads.StartsWith: {overloads.StartsWith, strings.HasPrefix, (*route.Field).HasPrefix, 0},
	overloads.EndsWith:   {overloads.EndsWith, strings.HasSuffix, (*route.Field).HasSuffix, 1},
	overloads.Contains:   {overloads.Contains, strings.Contains, (*route.Field).Contains, 1},
}

// A fieldText is a textTest of a field and a constant. The field is searched where it lies.
type fieldText struct {
	field field
	test  *textTest
	part  string
}

func (n *fieldText) isFree() bool { return n.test.moreSteps == 0 }

func (n *fieldText) eval(f *frame) ref.Val {
	if text, ok := n.field.text(f); ok {
		if !n.isFree() && !f.afford(n.steps(text)) {
			return tooCostly
		}
		return types.Bool(n.test.holds(text, n.part))
	}
	v := n.field.read(f)
	switch {
	case failed(v):
		return v
	case n.isFree():
		return types.NewErr("%s is %s, but startsWith needs a string", n.field.name(), kindOf(v))
	}
	return function{name: n.test.function}.explained(types.NoSuchOverloadErr(), v, types.String(n.part))
}

// steps is what reading the field and calling the library's function would take.
func (n *fieldText) steps(text string) int64 {
	whole, part := textSteps(text), textSteps(n.part)
	steps := whole + callSteps
	if n.test.function == overloads.Contains {
		return steps + (whole+part)/4
	}
	return steps + min(whole, part)/8
}
