package expr

import (
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/functions"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// A function is one of cel-go's. It is called only when no argument has failed.
type function struct {
	name    string
	binding *functions.Overload
}

func (l *language) function(name, overloadID string) function {
	if binding := l.bindings[overloadID]; binding != nil {
		return function{name, binding}
	}
	return function{name, l.bindings[name]}
}

func (fn function) accepts(first ref.Val) bool {
	return fn.binding.OperandTrait == 0 || first.Type().HasTrait(fn.binding.OperandTrait)
}

func (fn function) unary(v ref.Val) ref.Val {
	if fn.binding.Unary == nil || failed(v) || !fn.accepts(v) {
		return fn.variadic(v)
	}
	return fn.explained(fn.binding.Unary(v), v)
}

func (fn function) binary(a, b ref.Val) ref.Val {
	if fn.binding.Binary == nil || failed(a) || failed(b) || !fn.accepts(a) {
		return fn.variadic(a, b)
	}
	return fn.explained(fn.binding.Binary(a, b), a, b)
}

func (fn function) variadic(args ...ref.Val) ref.Val {
	var failure ref.Val
	for _, arg := range args {
		failure = worse(failure, arg)
	}
	switch {
	case failure != nil:
		return failure
	case fn.binding.Function == nil || len(args) > 0 && !fn.accepts(args[0]):
		return fn.explained(types.NoSuchOverloadErr(), args...)
	}
	return fn.explained(fn.binding.Function(args...), args...)
}

// explained replaces cel-go's "no such overload" with the types that were at fault.
func (fn function) explained(result ref.Val, args ...ref.Val) ref.Val {
	if err, ok := result.(*types.Err); !ok || !strings.HasPrefix(err.Error(), "no such overload") {
		return result
	}
	kinds := make([]string, len(args))
	for i, arg := range args {
		kinds[i] = kindOf(arg)
	}
	return types.NewErr("%s does not apply to %s", displayName(fn.name), strings.Join(kinds, " and "))
}

func (fn function) apply(args []ref.Val) ref.Val {
	switch len(args) {
	case 1:
		return fn.unary(args[0])
	case 2:
		return fn.binary(args[0], args[1])
	}
	return fn.variadic(slices.Clone(args)...)
}

type call struct {
	function function
	args     []node
	price    price
}

// arguments puts their values on the frame's stack, from which the caller drops them.
func (n *call) arguments(f *frame) (args []ref.Val, failure ref.Val) {
	base := len(f.stack)
	for _, arg := range n.args {
		v := arg.eval(f)
		f.stack, failure = append(f.stack, v), worse(failure, v)
	}
	return f.stack[base:], failure
}

func (f *frame) drop(args []ref.Val) {
	clear(args)
	f.stack = f.stack[:len(f.stack)-len(args)]
}

func (n *call) eval(f *frame) ref.Val {
	args, failure := n.arguments(f)
	defer f.drop(args)
	switch {
	case failure != nil:
		return failure
	case !f.afford(callSteps) || !n.price(f, args):
		return tooCostly
	}
	return n.function.apply(args)
}

func (c *compiler) libraryCall(e ast.Expr, name string, args []ast.Expr) node {
	u := needed
	if name == overloads.TypeConvertType || name == "optional.ofNonZeroValue" {
		u = inspected
	}
	candidates := c.tree.GetOverloadIDs(e.ID())
	n := &call{function: c.function(name, ""), args: c.compileAll(args, u), price: priceOf(name, len(args))}
	if len(candidates) == 1 {
		n.function = c.function(name, candidates[0])
	}
	if n.function.binding == nil {
		return c.refuse(e, "%s is not supported here", displayName(name))
	}
	for i, arg := range args {
		if convert := c.conversionFor(name, candidates, i); convert != nil && isDynamic(c.typeOf(arg)) {
			n.args[i] = &converted{n.args[i], convert}
		}
	}
	if _, ok := usesPattern[name]; ok {
		return c.patternCall(e, &patternCall{call: *n})
	}
	if name == "json.parse" || name == "yaml.parse" {
		return c.parseCall(e, n)
	}
	if special := specialCall(n); special != nil {
		return special
	}
	return c.fold(e, n, n.args...)
}

// specialCall adjusts the calls that we do differently, and returns a node if it replaces n altogether.
func specialCall(n *call) node {
	last := len(n.args) - 1
	switch n.function.name {
	case overloads.StartsWith, overloads.EndsWith, overloads.Contains:
		part, isConstant := constantString(n.args[last])
		if field, isField := n.args[0].(*field); isField && isConstant {
			return &fieldText{*field, textTests[n.function.name], part}
		}
	case "sort", "@sortByAssociatedKeys":
		n.args[last] = &converted{n.args[last], oneNumberType}
	case "cel.@mapInsert":
		n.function.binding = &functions.Overload{Function: insertInto}
	case overloads.TypeConvertTimestamp:
		n.function.binding = &functions.Overload{Unary: toTimestamp}
	case "json.encode":
		n.function.binding = &functions.Overload{Unary: encodeToString}
	default:
		if takesZone(n.function.name, len(n.args)) {
			n.function.binding = withKnownZones(n.function)
		}
	}
	return nil
}

func (c *compiler) patternCall(e ast.Expr, n *patternCall) node {
	if source, isConstant := constantString(n.args[1]); isConstant {
		f := &frame{spent: c.tally}
		var failure ref.Val
		n.fixed, failure = f.compilePattern(source, usesPattern[n.function.name])
		c.tally = f.spent
		if failure != nil {
			return c.refuseConstant(e, failure)
		}
	}
	return c.fold(e, n, n.args...)
}

// insertInto adds a key and a value, or another map's entries, to the map that transformMap and its kin build. The
// library's own lists all the keys each time, to check their type.
func insertInto(args ...ref.Val) ref.Val {
	into := args[0].(traits.Mapper)
	if len(args) == 3 {
		return types.InsertMapKeyValue(into, args[1], args[2])
	}
	from, ok := args[1].(traits.Mapper)
	if !ok {
		return types.NoSuchOverloadErr()
	}
	for _, e := range entriesOf(from) {
		result := types.InsertMapKeyValue(into, e.key, e.value)
		if into, ok = result.(traits.Mapper); !ok {
			return result
		}
	}
	return into
}

func encodeToString(v ref.Val) ref.Val {
	encoded, err := encode(v)
	if err != nil {
		return types.WrapErr(err)
	}
	return types.String(encoded)
}

// converted fits an argument to its function, since JSON does not say whether a number is an int or a double.
type converted struct {
	value   node
	convert func(ref.Val) ref.Val
}

func (n *converted) eval(f *frame) ref.Val {
	if v := n.value.eval(f); f.list(v) {
		return n.convert(v)
	}
	return tooCostly
}

// conversionFor returns the conversion for an argument that takes doubles and no ints, or ints and no doubles.
func (l *language) conversionFor(name string, candidates []string, position int) func(ref.Val) ref.Val {
	var takesInt, takesDouble bool
	for _, o := range l.functions[name].OverloadDecls() {
		if slices.Contains(candidates, o.ID()) {
			takesInt = takesInt || o.ArgTypes()[position].IsAssignableType(types.IntType)
			takesDouble = takesDouble || o.ArgTypes()[position].IsAssignableType(types.DoubleType)
		}
	}
	switch {
	case takesDouble && !takesInt:
		return toDouble
	case takesInt && !takesDouble:
		return toIntegerIfWhole
	}
	return nil
}

func toDouble(v ref.Val) ref.Val {
	if n, ok := numberOf(v); ok {
		return types.Double(n.float())
	}
	return v
}

func toIntegerIfWhole(v ref.Val) ref.Val {
	if f, ok := v.(types.Double); ok {
		return double(float64(f)).normal().value()
	}
	return v
}

// oneNumberType makes a list of mixed numbers sortable.
func oneNumberType(v ref.Val) ref.Val {
	list, ok := v.(traits.Lister)
	if !ok {
		return v
	}
	elements := elementsOf(list)
	if !slices.ContainsFunc(elements, func(e ref.Val) bool { return e.Type() != elements[0].Type() }) {
		return v
	}
	doubles := make([]ref.Val, len(elements))
	for i, element := range elements {
		doubles[i] = toDouble(element)
	}
	return newList(doubles)
}
