package expr

import (
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/parser"
)

// The checker writes types out in full, and cannot be stopped. Variables let a short expression double a type again and
// again, so its bulk, the number of lists and maps in it, is estimated first.
const (
	maxBulk = 64
	// openBulk is that of [], {} and optional.none(), whose types are settled by their use.
	openBulk = 16
	// maxBulkyVariables bounds those in scope that could have an open type, and so settle one another's.
	maxBulkyVariables = 3
)

type bulkyVariable struct {
	name string
	bulk int
}

// A bulkMeter notes the first part of an expression that is too intricate to check.
type bulkMeter struct {
	scope   []bulkyVariable
	refused ast.Expr
}

func (m *bulkMeter) measure(e ast.Expr) int {
	bulk := m.estimate(e)
	if bulk > maxBulk && m.refused == nil {
		m.refused = e
	}
	return min(bulk, maxBulk)
}

func (m *bulkMeter) estimate(e ast.Expr) int {
	switch e.Kind() {
	case ast.IdentKind:
		for _, v := range slices.Backward(m.scope) {
			if v.name == e.AsIdent() {
				return v.bulk
			}
		}
	case ast.SelectKind:
		return max(m.measure(e.AsSelect().Operand())-1, 0)
	case ast.ListKind:
		return m.container(nil, e.AsList().Elements())
	case ast.MapKind:
		var keys, values []ast.Expr
		for _, entry := range e.AsMap().Entries() {
			keys, values = append(keys, entry.AsMapEntry().Key()), append(values, entry.AsMapEntry().Value())
		}
		return m.container(keys, values)
	case ast.StructKind:
		for _, field := range e.AsStruct().Fields() {
			m.measure(field.AsStructField().Value())
		}
	case ast.CallKind:
		return m.call(e.AsCall())
	case ast.ComprehensionKind:
		return m.loop(e)
	default:
	}
	return 0
}

// joined is the bulk of the one type that several expressions must share. It is 0 if one of them has none.
func (m *bulkMeter) joined(all []ast.Expr) int {
	least, most := maxBulk, 0
	for _, e := range all {
		bulk := m.measure(e)
		if !isNullLiteral(e) { // null takes the type of an optional beside it
			least, most = min(least, bulk), max(most, bulk)
		}
	}
	if least == 0 {
		return 0
	}
	return most
}

func (m *bulkMeter) container(keys, values []ast.Expr) int {
	if len(values) == 0 {
		return openBulk
	}
	return 1 + m.joined(keys) + m.joined(values)
}

func (m *bulkMeter) call(call ast.CallExpr) (bulk int) {
	args := call.Args()
	if call.IsMemberFunction() {
		args = append([]ast.Expr{call.Target()}, args...)
	}
	name := call.FunctionName()
	switch name {
	case operators.Conditional:
		m.measure(args[0])
		return m.joined(args[1:])
	case "orValue":
		return m.joined(args)
	}
	for _, arg := range args {
		part := m.measure(arg)
		if name == "cel.@mapInsert" {
			bulk += part
		} else {
			bulk = max(bulk, part)
		}
	}
	switch name {
	case "dyn", "size", operators.Equals, operators.NotEquals, operators.In, operators.LogicalAnd, operators.LogicalOr:
		return 0
	case "none":
		return openBulk
	case "of", "ofNonZeroValue", "type", "cel.@mapInsert":
		return bulk + 1
	case operators.Index:
		return max(bulk-1, 0)
	}
	return bulk
}

func (m *bulkMeter) loop(e ast.Expr) int {
	loop, outer := e.AsComprehension(), m.scope
	defer func() { m.scope = outer }()
	declare := func(bulk int, names ...string) {
		for _, name := range names {
			m.scope = append(slices.Clip(m.scope), bulkyVariable{name, bulk})
		}
	}
	element, start := max(m.measure(loop.IterRange())-1, 0), m.measure(loop.AccuInit())
	isBinding := loop.AccuVar() != parser.HiddenAccumulatorName
	if isBinding {
		declare(start, loop.AccuVar())
	} else {
		declare(element, loop.IterVar())
		if loop.HasIterVar2() {
			declare(element, loop.IterVar2())
		}
	}
	bulky := slices.DeleteFunc(slices.Clone(m.scope), func(v bulkyVariable) bool { return v.bulk < openBulk/2 })
	if len(bulky) > maxBulkyVariables {
		return maxBulk + 1
	}
	if isBinding {
		return m.measure(loop.Result())
	}
	// A macro's step gives its accumulator a type, in one branch of a ?: if it filters.
	step := loop.LoopStep()
	if functionOf(step) == operators.Conditional {
		m.measure(step.AsCall().Args()[0])
		step = step.AsCall().Args()[1]
	}
	return m.measure(step)
}
