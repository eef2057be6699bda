package expr

import (
	"regexp"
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

type call struct {
	function function
	args     []node
}

func (n *call) eval(f *frame) ref.Val {
	switch len(n.args) {
	case 1:
		return n.function.unary(n.args[0].eval(f))
	case 2:
		return n.function.binary(n.args[0].eval(f), n.args[1].eval(f))
	}
	args := make([]ref.Val, len(n.args))
	for i, arg := range n.args {
		args[i] = arg.eval(f)
	}
	return n.function.variadic(args...)
}

func (c *compiler) libraryCall(e ast.Expr, name string, args []ast.Expr) node {
	u := needed
	if name == overloads.TypeConvertType || name == "optional.ofNonZeroValue" {
		u = inspected
	}
	candidates := c.tree.GetOverloadIDs(e.ID())
	n := &call{function: c.function(name, ""), args: c.compileAll(args, u)}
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
	if special := c.specialCall(e, n); special != nil {
		return special
	}
	return c.fold(e, n, n.args...)
}

// specialCall adjusts the calls that we do differently, and returns a node if it replaces n altogether.
func (c *compiler) specialCall(e ast.Expr, n *call) node {
	last := len(n.args) - 1
	switch n.function.name {
	case overloads.StartsWith:
		prefix, isConstant := constantString(n.args[last])
		if field, isField := n.args[0].(*field); isField && isConstant {
			return &fieldPrefix{*field, prefix}
		}
	case overloads.Matches, "regex.extract", "regex.extractAll", "regex.replace":
		pattern, isConstant := constantString(n.args[1])
		if !isConstant {
			break
		}
		compiled, err := regexp.Compile(pattern)
		if err != nil {
			return c.refuse(e, "%v", err)
		}
		if n.function.name == overloads.Matches {
			n.function.binding = matcher(compiled)
		}
	case "sort", "@sortByAssociatedKeys":
		n.args[last] = &converted{n.args[last], oneNumberType}
	case "json.encode":
		n.function.binding = &functions.Overload{Unary: encodeToString}
	}
	return nil
}

func matcher(pattern *regexp.Regexp) *functions.Overload {
	return &functions.Overload{Binary: func(v, _ ref.Val) ref.Val {
		if text, ok := v.(types.String); ok {
			return types.Bool(pattern.MatchString(string(text)))
		}
		return types.NoSuchOverloadErr()
	}}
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

func (n *converted) eval(f *frame) ref.Val { return n.convert(n.value.eval(f)) }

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
