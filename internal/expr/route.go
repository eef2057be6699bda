package expr

import (
	"fmt"
	"slices"

	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/route"
)

// A router derives routes from the nodes of one condition.
//
// The route of a node for a wanted truth holds every message for which the node gives that truth or an error. Outside
// it, the node gives the opposite, or is missing. Where nothing narrower is known, the route is everything.
type router struct {
	format   Format
	maxSteps int64     // the condition's, or zero
	vars     *varTable // may be nil

	// element is set within a loop over a list of the message, and binding within one over constants.
	element *element
	binding *binding
	// inTest is set within the test of a ?:, which is routed twice. One within another would double that again.
	inTest bool
}

// An element is the variable of a loop over a list of the message.
type element struct {
	slot    slot
	subject subject
	steps   int64 // for one round of the loop and of those around it
}

// A binding is the variable of a loop over constants, with one of its values.
type binding struct {
	slot  slot
	value ref.Val
}

func (r router) route(n node, want types.Bool) route.Route {
	switch n := n.(type) {
	case constant:
		// Within a loop, a route must read the list, since one of the wrong type is an error whatever the test.
		if truth, ok := n.value.(types.Bool); ok && truth != want && r.element == nil {
			return route.Any()
		}
		return route.Route{}
	case *logical:
		return r.logical(n, want)
	case *conditional:
		return r.conditional(n, want)
	case *comprehension:
		return r.loop(n, want)
	case *nonNull:
		if choice, ok := n.value.(*conditional); ok {
			return r.conditional(choice, want)
		}
	case *fieldComparison, *comparison:
		return r.comparison(n, want)
	case *fieldMembership:
		return r.sharedFor(&n.field, n, len(n.texts)+len(n.others), want, n.values)
	case *membership:
		return r.membership(n, want)
	case *fieldText:
		return r.text(&n.field, n.test.function, constant{types.String(n.part)}, want)
	case *patternCall:
		return r.pattern(n, want)
	case *call:
		return r.call(n, want)
	}
	return r.truth(n, want)
}

// logical routes && and ||. An && is false if any term is, and otherwise missing if any term is. So it is true or an
// error only where every term is, and false or an error only where some term is. An || is the reverse.
func (r router) logical(n *logical, want types.Bool) route.Route {
	var routes []route.Route
	if n.decisive == want {
		for _, term := range n.terms {
			routes = append(routes, r.route(term, want))
		}
		return route.Any(routes...)
	}
	var intervals []interval
	for _, term := range n.flattened(nil) {
		next, ok := r.intervalOf(term, want)
		if !ok {
			routes = append(routes, r.route(term, want))
		} else if at := slices.IndexFunc(intervals, next.isOnSameField); at >= 0 {
			intervals[at].narrow(next)
		} else {
			intervals = append(intervals, next)
		}
	}
	for _, i := range intervals {
		routes = append(routes, i.route())
	}
	return route.All(routes...)
}

// flattened appends the terms of n, and in place of one with the same operator, its terms.
func (n *logical) flattened(terms []node) []node {
	for _, term := range n.terms {
		if inner, ok := term.(*logical); ok && inner.decisive == n.decisive {
			terms = inner.flattened(terms)
		} else {
			terms = append(terms, term)
		}
	}
	return terms
}

func (r router) conditional(n *conditional, want types.Bool) route.Route {
	if r.inTest {
		return route.Route{}
	}
	then, otherwise := r.route(n.then, want), r.route(n.otherwise, want)
	r.inTest = true
	passes, fails := r.route(n.test, true), r.route(n.test, false)
	// A message for which the test is an error is in both of those.
	return route.Any(route.All(passes, then), route.All(fails, otherwise), route.All(passes, fails))
}

func (r router) constantOf(n node) (ref.Val, bool) {
	switch n := n.(type) {
	case constant:
		return n.value, true
	case slot:
		if r.binding != nil && r.binding.slot == n {
			return r.binding.value, true
		}
	case *nonNull:
		v, ok := r.constantOf(n.value)
		return v, ok && !isNull(v)
	}
	return nil, false
}

// A comparand is something computed, and how it is wanted to compare with a constant.
type comparand struct {
	operand  node
	relation relation
	with     ref.Val
}

func (r router) comparandOf(n node, want types.Bool) (c comparand, ok bool) {
	switch n := n.(type) {
	case *fieldComparison:
		c, ok = comparand{&n.field, n.relation, n.with}, true
	case *comparison:
		c.operand, c.relation = n.left, n.relation
		if c.with, ok = r.constantOf(n.right); !ok {
			c.operand, c.relation = n.right, n.relation.mirrored()
			c.with, ok = r.constantOf(n.left)
		}
	}
	if !want {
		c.relation ^= less | same | greater
	}
	return c, ok
}

// knownRoutes has terms, as many triggers have one in common. Its keys have the address of the term's field, which the
// term keeps from being used again.
var knownRoutes cache[route.Route]

func (r router) comparison(n node, want types.Bool) route.Route {
	c, ok := r.comparandOf(n, want)
	if !ok {
		return route.Route{}
	}
	if test, isCount := countedBy(c); isCount {
		return r.someElement(test.loop, test.node, true)
	}
	if i, ok := r.intervalOf(n, want); ok {
		return i.route()
	}
	if c.relation != same && c.relation != different {
		return route.Route{}
	}
	if truth, ok := c.with.(types.Bool); ok && givesTruth(c.operand) {
		return r.route(c.operand, truth == (c.relation == same))
	}
	return r.among(c.operand, []ref.Val{c.with}, c.relation == same)
}

// givesTruth reports whether n gives nothing but true, false or a failure.
func givesTruth(n node) bool {
	switch n := n.(type) {
	case *logical, *comparison, *fieldComparison, *membership, *fieldMembership, *fieldText:
		return true
	case *patternCall:
		return n.function.name == overloads.Matches
	case *call:
		return n.function.name == operators.LogicalNot || textTests[n.function.name] != nil
	case *comprehension:
		return n.quantifier() != nil
	}
	return false
}

// among routes the test of whether an operand is one of some constants.
func (r router) among(operand node, values []ref.Val, want types.Bool) route.Route {
	s, ok := r.subjectOf(operand)
	if !ok {
		return route.Route{}
	}
	return r.equality(s, values, want)
}

func (r router) equality(s subject, values []ref.Val, want types.Bool) route.Route {
	var searchSteps int64
	if !s.isField() {
		searchSteps = int64(len(values)) / 8
	}
	f := r.field(s, forEquality, searchSteps)
	keys := make([]string, len(values))
	for i, v := range values {
		key, hasKey := equalityKey(v)
		// Lists and maps all have one key, which shows that a value may equal one, but not that it must.
		if !hasKey || key == otherTag && !bool(want) {
			return route.Route{}
		}
		keys[i] = key
	}
	switch {
	case f == nil:
		return route.Route{}
	case !bool(want):
		return f.Except(keys...)
	case len(keys) == 1:
		return knownRoutes.share(fmt.Appendf(nil, "%p=%s", f, keys[0]), f.Equals(keys[0]))
	}
	return f.Equals(keys...)
}

// A listRoute keeps its list, so that no other gets the address by which the route is found.
type listRoute struct {
	route route.Route
	list  any
}

// sharedFor is among, for a list of constants that may be a long var. All the conditions that look for one operand in
// that get one route, which the index then lists once.
func (r router) sharedFor(operand node, list any, length int, want types.Bool, values func() []ref.Val) route.Route {
	s, ok := r.subjectOf(operand)
	if !ok {
		return route.Route{}
	}
	return r.sharedRoute(s, list, length, want, func() route.Route { return r.equality(s, values(), want) })
}

func (r router) sharedRoute(s subject, list any, length int, want types.Bool, derive func() route.Route) route.Route {
	if r.vars == nil || length < indexFromEntries {
		return derive()
	}
	key := fmt.Appendf(s.appendKey(nil), " %p %t %d %d %d", list, want, r.format, r.maxSteps, r.roundSteps())
	known := r.vars.routes.get(key)
	if known == nil {
		known = &listRoute{derive(), list}
		r.vars.routes.put(key, known)
	}
	return known.route
}

func (r router) membership(n *membership, want types.Bool) route.Route {
	switch container, _ := r.constantOf(n.container); container := container.(type) {
	case traits.Lister:
		return r.sharedFor(n.element, container, int(sizeOf(container)), want, func() []ref.Val {
			return elementsOf(container)
		})
	case *object:
		return r.sharedFor(n.element, container, len(container.read()), want, container.keys)
	}
	sought, isConstant := r.constantOf(n.element)
	s, ok := r.plainSubject(n.container)
	if !isConstant || !ok {
		return route.Route{}
	}
	if s.isAllHeaders() {
		header, ok := s.below(sought)
		header.presence = true
		return r.truthOf(header, ok, want)
	}
	s, ok = r.elementsOf(s, true)
	if !ok || !bool(want) {
		return route.Route{}
	}
	return r.equality(s, []ref.Val{sought}, true)
}

func (r router) call(n *call, want types.Bool) route.Route {
	switch name := n.function.name; {
	case name == operators.LogicalNot:
		return r.route(n.args[0], !want)
	case textTests[name] != nil:
		return r.text(n.args[0], name, n.args[1], want)
	case name == "hasValue":
		s, ok := r.subjectOf(n)
		return r.truthOf(s, ok, want)
	case !bool(want):
	case name == "sets.intersects", name == "hasAny":
		return route.All(r.set(n.args[0], n.args[1], false), r.set(n.args[1], n.args[0], false))
	case name == "sets.contains", name == "hasAll":
		return r.set(n.args[0], n.args[1], true)
	case name == "sets.equivalent", name == "hasExactly":
		return route.All(r.set(n.args[0], n.args[1], true), r.set(n.args[1], n.args[0], true))
	}
	return route.Route{}
}

// set routes the test of whether a list of the message has any of some constants, or all of them.
func (r router) set(list, constants node, all bool) route.Route {
	value, _ := r.constantOf(constants)
	wanted, isList := value.(traits.Lister)
	s, ok := r.plainSubject(list)
	if ok {
		s, ok = r.elementsOf(s, false)
	}
	if !isList || !ok {
		return route.Route{}
	}
	values := elementsOf(wanted)
	if all {
		const enough = 4 // to tell the route from others
		var routes []route.Route
		for _, v := range values[:min(len(values), enough)] {
			if !mayBeRounded(v) {
				routes = append(routes, r.equality(s, []ref.Val{v}, true))
			}
		}
		return route.All(routes...)
	}
	if slices.ContainsFunc(values, mayBeRounded) {
		return route.Route{}
	}
	return r.sharedRoute(s, wanted, len(values), true, func() route.Route { return r.equality(s, values, true) })
}

// mayBeRounded reports whether the library, which rounds an integer to compare it with a double, could take another
// number for v.
func mayBeRounded(v ref.Val) bool {
	n, ok := numberOf(v)
	return ok && !n.isExactAsDouble()
}

// text routes startsWith, endsWith and contains.
func (r router) text(operand node, function string, part node, want types.Bool) route.Route {
	value, _ := r.constantOf(part)
	text, isText := value.(types.String)
	s, ok := r.subjectOf(operand)
	if !isText || !ok || !bool(want) {
		return route.Route{}
	}
	f := r.field(s, forText, textTests[function].moreSteps)
	if f == nil {
		return route.Route{}
	}
	return textTests[function].route(f, string(text))
}

func (r router) pattern(n *patternCall, want types.Bool) route.Route {
	value, _ := r.constantOf(n.args[1])
	source, isText := value.(types.String)
	s, ok := r.subjectOf(n.args[0])
	if n.function.name != overloads.Matches || !isText || !ok || !bool(want) {
		return route.Route{}
	}
	// A pattern that a loop binds has not been checked, and every text is an error to one that is invalid.
	p, tree, _ := (&frame{maxSteps: constantSteps}).parsePattern(string(source))
	if p == nil {
		return route.Route{}
	}
	literals := literalRouter{folds: foldsCase(tree)}
	if literals.folds {
		literals.field = r.field(s, forFoldedText, p.size)
	} else {
		literals.field = r.field(s, forText, p.size)
	}
	if literals.field == nil {
		return route.Route{}
	}
	return literals.route(tree)
}

// truth routes a field that is used as a test, and has().
func (r router) truth(n node, want types.Bool) route.Route {
	s, ok := r.plainSubject(n)
	return r.truthOf(s, ok, want)
}

func (r router) truthOf(s subject, ok bool, want types.Bool) route.Route {
	if !ok {
		return route.Route{}
	}
	f := r.field(s, forTruth, 0)
	if f == nil {
		return route.Route{}
	}
	return f.Equals(truthKey(bool(want)))
}
