package expr

import (
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/route"
)

// This file routes the loops that look for an element: exists, !all, exists_one, and a filter that must keep some.

// maxUnrolled is the most constants for each of which a loop's test is routed.
const maxUnrolled = 256

// quantifier returns the step of exists or all, whose second term is the test, and nil for any other loop.
func (n *comprehension) quantifier() *logical {
	step, ok := n.step.(*logical)
	start, _ := n.start.(constant)
	if !ok || len(step.terms) != 2 || step.terms[0] != node(n.accumulator) || n.result != node(n.accumulator) ||
		start.value != !step.decisive {
		return nil
	}
	return step
}

// filter returns the test of a loop that leaves its accumulator alone for the elements which fail that, or nil.
func (n *comprehension) filter() node {
	if step, ok := n.step.(*conditional); ok && step.otherwise == node(n.accumulator) {
		return step.test
	}
	return nil
}

func (r router) loop(n *comprehension, want types.Bool) route.Route {
	if step := n.quantifier(); step != nil && step.decisive == want {
		return r.someElement(n, step.terms[1], want)
	}
	_, counts := n.result.(*comparison) // as only exists_one does, among loops with a filter
	if test := n.filter(); test != nil && counts && bool(want) {
		return r.someElement(n, test, true)
	}
	return route.Route{}
}

// A loopTest is a loop, and what it asks of each element.
type loopTest struct {
	loop *comprehension
	node node
}

// countedBy recognises a comparison that needs a filter to have kept an element, as in size(list.filter(x, test)) > 0.
func countedBy(c comparand) (loopTest, bool) {
	size, ok := c.operand.(*call)
	if !ok || size.function.name != overloads.Size {
		return loopTest{}, false
	}
	loop, ok := size.args[0].(*comprehension)
	if !ok || loop.collects != types.ListKind || loop.filter() == nil {
		return loopTest{}, false
	}
	return loopTest{loop, loop.filter()}, c.relation.test(types.IntZero, c.with, "") == types.False
}

// someElement holds the messages for which the test gives the wanted truth, or an error, for an element of the loop.
func (r router) someElement(n *comprehension, test node, want types.Bool) route.Route {
	variable := n.first
	if n.twoVariables {
		variable = n.second
	}
	value, _ := r.constantOf(n.over)
	if list, ok := value.(traits.Lister); ok {
		if r.element != nil || r.binding != nil || sizeOf(list) > maxUnrolled {
			return route.Route{}
		}
		var routes []route.Route
		for _, v := range elementsOf(list) {
			r.binding = &binding{variable, v}
			routes = append(routes, r.route(test, want))
		}
		return route.Any(routes...)
	}
	s, ok := r.plainSubject(n.over)
	if ok {
		s, ok = r.elementsOf(s, false)
	}
	if !ok {
		return route.Route{}
	}
	r.element = &element{variable, s, r.roundSteps() + n.steps}
	return r.route(test, want)
}

// roundSteps is what the loops around a term cost for each element.
func (r router) roundSteps() int64 {
	if r.element == nil {
		return 0
	}
	return r.element.steps
}
