package expr

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/parser"

	"github.com/triggerd/triggerd/internal/findings/fields"
)

// A compiler turns one checked tree into nodes.
type compiler struct {
	*language
	tree      *ast.AST
	role      Role
	vars      *Vars
	locals    []local // in scope, innermost last
	slots     int
	loops     int   // how many comprehensions enclose the expression being compiled
	nodes     int64 // compiled so far
	tally     int64 // of the steps spent on constants
	exhausted bool  // of those steps
	mistakes  []error
	uses      []fields.Use
}

type local struct {
	name string
	slot int
}

// A use is what will be done with the value of a subexpression.
type use uint8

const (
	// needed values are computed with. Except in a [Value], a null one counts as missing.
	needed use = iota
	// inspected values are looked at in a way that makes sense for null.
	inspected
	// written values go to the output and nowhere else, so a field can be copied as it stands.
	written
)

func compile(source string, role Role, format Format, vars *Vars) (program, error) {
	l := theLanguage()
	tree, err := l.check(source, format, vars)
	if err != nil {
		return program{}, withAdvice(err, source)
	}
	c := &compiler{language: l, tree: tree, role: role, vars: vars, tally: baseSteps - constantSteps}
	if message := resultMistake(role, c.typeOf(tree.Expr())); message != "" {
		c.mistakes = append(c.mistakes, &Mistake{Message: message})
	}
	rootUse := written
	if role == AsCondition {
		rootUse = needed
	}
	root := c.compile(tree.Expr(), rootUse)
	if value, isType := c.typeOfVar(tree.Expr()); isType && resultMistake(role, value) != "" {
		c.mistakes = append(c.mistakes, &Mistake{Message: resultMistake(role, value)})
	}
	p := program{root: root, slots: c.slots, unweighed: role == AsCondition, uses: c.sharedUses()}
	if len(c.mistakes) == 0 {
		c.noteWarnings(source, format)
	}
	return p, withAdvice(errors.Join(c.mistakes...), source)
}

func (c *compiler) typeOf(e ast.Expr) *types.Type { return c.tree.GetType(e.ID()) }

// refuse records a mistake, and returns a node to stand in for e.
func (c *compiler) refuse(e ast.Expr, format string, args ...any) node {
	at := c.tree.SourceInfo().GetStartLocation(e.ID())
	mistake := mistakeAt(at, fmt.Sprintf(format, args...))
	if !slices.ContainsFunc(c.mistakes, func(known error) bool { return known.Error() == mistake.Error() }) {
		c.mistakes = append(c.mistakes, mistake)
	}
	return slot(0)
}

func (c *compiler) nullIsMissing(u use) bool { return u == needed && c.role != AsValue }

func (c *compiler) compile(e ast.Expr, u use) node {
	c.nodes++
	if p := c.pathOf(e); p != nil {
		return c.field(p, u)
	}
	if steps, isVar := c.varSteps(e); isVar {
		return c.variable(e, steps)
	}
	n := c.compileKind(e, u)
	if _, isConstant := n.(constant); !isConstant && c.nullIsMissing(u) && isDynamic(c.typeOf(e)) {
		return &nonNull{n}
	}
	return n
}

func (c *compiler) compileAll(list []ast.Expr, u use) []node {
	nodes := make([]node, len(list))
	for i, e := range list {
		nodes[i] = c.compile(e, u)
	}
	return nodes
}

func (c *compiler) compileKind(e ast.Expr, u use) node {
	switch e.Kind() {
	case ast.LiteralKind:
		return constant{e.AsLiteral()}
	case ast.IdentKind:
		if s, ok := c.local(e.AsIdent()); ok {
			return s
		}
		if value, ok := c.env.CELTypeProvider().FindIdent(e.AsIdent()); ok {
			return constant{value}
		}
	case ast.SelectKind:
		s := e.AsSelect()
		if s.IsTestOnly() {
			return c.access(e, s.Operand(), constant{types.String(s.FieldName())}, testPresence)
		}
		return c.access(e, s.Operand(), constant{types.String(s.FieldName())}, getValue)
	case ast.CallKind:
		return c.call(e, u)
	case ast.ListKind:
		return c.list(e, c.useOfParts(u))
	case ast.MapKind:
		return c.object(e, c.useOfParts(u))
	case ast.ComprehensionKind:
		return c.comprehension(e.AsComprehension())
	default:
	}
	return c.refuse(e, "%s is not supported here", describe(e))
}

func (c *compiler) useOfParts(u use) use {
	if u == written && c.role != AsKey {
		return written
	}
	return needed
}

func (c *compiler) call(e ast.Expr, u use) node {
	name, args := e.AsCall().FunctionName(), e.AsCall().Args()
	if e.AsCall().IsMemberFunction() {
		args = append([]ast.Expr{e.AsCall().Target()}, args...)
	}
	if op, ok := comparisonOperators[name]; ok {
		return c.comparison(e, op, args[0], args[1])
	}
	if op, ok := arithmeticOperators[name]; ok {
		whole := isInteger(c.typeOf(args[0])) && c.typeOf(args[0]).Kind() == c.typeOf(args[1]).Kind()
		n := &arithmetic{op, whole, c.compile(args[0], needed), c.compile(args[1], needed), c.function(name, "")}
		return c.fold(e, n, n.left, n.right)
	}
	switch name {
	case operators.LogicalAnd, operators.LogicalOr:
		n := &logical{decisive: name == operators.LogicalOr}
		n.terms = append(n.few[:0], c.compileAll(args, needed)...)
		return n
	case operators.NotStrictlyFalse:
		return &notFalse{c.compile(args[0], inspected)}
	case operators.Conditional:
		return &conditional{c.compile(args[0], needed), c.compile(args[1], u), c.compile(args[2], u)}
	case operators.Index:
		return c.access(e, args[0], c.compile(args[1], needed), getValue)
	case operators.OptIndex, operators.OptSelect:
		return c.access(e, args[0], c.compile(args[1], needed), getOptional)
	case operators.In:
		return c.membership(e, args[0], args[1])
	case "type": // An expression that asks for a field's type expects more than one.
		c.noteUse(c.pathOf(args[0]), fields.NotNull, false)
	case "value":
		return c.optionalValue(e, args[0])
	case "or", "orValue":
		return &fallback{c.compile(args[0], needed), c.compile(args[1], inspected), name == "orValue"}
	}
	return c.libraryCall(e, name, args)
}

// fold evaluates n now if its operands are constants, so that a bad literal is found before any message arrives.
func (c *compiler) fold(e ast.Expr, n node, operands ...node) node {
	for _, operand := range operands {
		if _, ok := operand.(constant); !ok {
			return n
		}
	}
	value := program{root: n, unweighed: true}.run(Input{tally: &c.tally})
	if types.IsError(value) {
		return c.refuseConstant(e, value)
	}
	return constant{value}
}

func (c *compiler) refuseConstant(e ast.Expr, failure ref.Val) node {
	switch {
	case failure != tooCostly:
		return c.refuse(e, "%v", brief(failure.(*types.Err)))
	case c.exhausted: // every later constant would say the same
		return slot(0)
	}
	c.exhausted = true
	return c.refuse(e, "the constants and patterns of the expression need too much work or memory")
}

func (c *compiler) list(e ast.Expr, u use) node {
	n := &listLiteral{elements: c.compileAll(e.AsList().Elements(), u), optional: e.AsList().OptionalIndices()}
	return c.fold(e, n, n.elements...)
}

func (c *compiler) object(e ast.Expr, u use) node {
	n := &objectLiteral{}
	var operands []node
	for _, entry := range e.AsMap().Entries() {
		entry := entry.AsMapEntry()
		key, value := c.compile(entry.Key(), needed), c.compile(entry.Value(), u)
		n.entries = append(n.entries, objectEntry{key, value, entry.IsOptional()})
		operands = append(operands, key, value)
	}
	return c.fold(e, n, operands...)
}

func (c *compiler) comprehension(e ast.ComprehensionExpr) node {
	n := &comprehension{over: shared(c.compile(e.IterRange(), needed)), start: c.compile(e.AccuInit(), inspected)}
	if e.AccuVar() == parser.HiddenAccumulatorName {
		n.collects = c.typeOf(e.AccuInit()).Kind()
	}
	outer := len(c.locals)
	n.accumulator = c.declare(e.AccuVar())
	n.result = c.compile(e.Result(), inspected)
	n.first, n.twoVariables = c.declare(e.IterVar()), e.HasIterVar2()
	n.second = c.declare(e.IterVar2())
	c.loops++
	before := c.nodes
	n.proceed, n.step = shared(c.compile(e.LoopCondition(), needed)), c.compile(e.LoopStep(), needed)
	n.steps = c.nodes - before
	c.loops--
	c.locals = c.locals[:outer]
	return n
}

func (c *compiler) newSlot() slot {
	c.slots++
	return slot(c.slots - 1)
}

func (c *compiler) declare(name string) slot {
	s := c.newSlot()
	c.locals = append(c.locals, local{name, int(s)})
	return s
}

func (c *compiler) local(name string) (slot, bool) {
	for _, l := range slices.Backward(c.locals) {
		if l.name == name {
			return slot(l.slot), true
		}
	}
	return 0, false
}

func isNullLiteral(e ast.Expr) bool {
	return e.Kind() == ast.LiteralKind && e.AsLiteral() == ref.Val(types.NullValue)
}

// undescribed stands for a subexpression that has no short name.
const undescribed = "(…)"

// describe names a subexpression in a message.
func describe(e ast.Expr) string {
	switch e.Kind() {
	case ast.IdentKind:
		return e.AsIdent()
	case ast.LiteralKind:
		return types.Format(e.AsLiteral())
	case ast.SelectKind:
		return describe(e.AsSelect().Operand()) + "." + e.AsSelect().FieldName()
	case ast.StructKind:
		return e.AsStruct().TypeName() + "{…}"
	case ast.CallKind:
		switch args := e.AsCall().Args(); e.AsCall().FunctionName() {
		case operators.Index:
			return describe(args[0]) + "[" + describe(args[1]) + "]"
		case operators.OptIndex:
			return describe(args[0]) + "[?" + describe(args[1]) + "]"
		case operators.OptSelect:
			return describe(args[0]) + ".?" + strings.Trim(describe(args[1]), `"`)
		}
	default:
	}
	return undescribed
}
