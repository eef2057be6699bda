package expr

import (
	"math"
	"slices"
	"sync"

	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/parser"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A term is a condition, or an operand of its && or ||. Each is compiled by itself from its text, so it means what it
// does in the whole, and the programs that match messages carry nothing for the sake of explaining.
type term struct {
	program
	text  string
	parts []*term
	reads []reading // of a term that has no parts
}

// A reading is a field or an operand whose value is worth showing.
type reading struct {
	program
	name string
}

// quotingParser gives trees that can be written out again: they remember their macros, and operators have two operands.
var quotingParser = sync.OnceValue(func() *parser.Parser {
	return must(parser.NewParser(parser.Macros(theLanguage().env.Macros()...), parser.PopulateMacroCalls(true),
		parser.EnablePrattParser(true), parser.EnableOptionalSyntax(true), parser.EnableIdentEscapeSyntax(true)))
})

// A quotable is a parsed expression. It has no tree if it could not be parsed.
type quotable struct{ tree *ast.AST }

func parseQuotable(source string) quotable {
	tree, problems := quotingParser().Parse(common.NewTextSource(source))
	if len(problems.GetErrors()) > 0 {
		return quotable{}
	}
	return quotable{tree}
}

// quote returns the text of e on one line, or "" if it has none.
func (q quotable) quote(e ast.Expr) string {
	text, _ := parser.Unparse(e, q.tree.SourceInfo(), parser.WrapOnColumn(math.MaxInt32), parser.EscapeIdentifiers(true))
	return text
}

// newTerm returns nil if source is not a condition.
func newTerm(source string, vars *Vars) *term {
	return splitTerm(source, vars, new(4*len(source)+16<<10))
}

// splitTerm stops taking terms apart once it has compiled that many bytes, as each level compiles all those below it.
func splitTerm(source string, vars *Vars, bytesLeft *int) *term {
	*bytesLeft -= len(source)
	p, err := compile(source, AsCondition, JSON, vars)
	if err != nil {
		return nil
	}
	t, q := &term{program: p, text: source}, parseQuotable(source)
	if q.tree == nil {
		return t
	}
	root := q.tree.Expr()
	if text := q.quote(root); text != "" {
		t.text = text
	}
	operator := functionOf(root)
	if *bytesLeft > 0 && (operator == operators.LogicalAnd || operator == operators.LogicalOr) {
		for _, operand := range operandsOf(root, operator) {
			t.parts = append(t.parts, splitTerm(q.quote(operand), vars, bytesLeft))
		}
	}
	if len(t.parts) == 0 || slices.Contains(t.parts, nil) { // no part may go unmentioned
		t.parts, t.reads = nil, q.readings(vars)
	}
	return t
}

func functionOf(e ast.Expr) string {
	if e.Kind() != ast.CallKind {
		return ""
	}
	return e.AsCall().FunctionName()
}

// operandsOf flattens a chain of one operator.
func operandsOf(e ast.Expr, operator string) (operands []ast.Expr) {
	if functionOf(e) != operator {
		return []ast.Expr{e}
	}
	for _, arg := range e.AsCall().Args() {
		operands = append(operands, operandsOf(arg, operator)...)
	}
	return operands
}

func readingsOf(source string, vars *Vars) []reading {
	if q := parseQuotable(source); q.tree != nil {
		return q.readings(vars)
	}
	return nil
}

// readings returns the computed sides of a comparison, and then the fields that the expression reads.
func (q quotable) readings(vars *Vars) (reads []reading) {
	add := func(r reading) {
		if !slices.ContainsFunc(reads, func(known reading) bool { return known.name == r.name }) {
			reads = append(reads, r)
		}
	}
	root := q.tree.Expr()
	if _, compares := comparisonOperators[functionOf(root)]; compares || functionOf(root) == operators.In {
		for _, side := range root.AsCall().Args() {
			text := q.quote(side)
			p, err := compile(text, AsValue, JSON, vars)
			if _, fixed := p.root.(constant); err == nil && !fixed && new(compiler).pathOf(side) == nil {
				add(reading{p, text})
			}
		}
	}
	var visit func(c compiler, e ast.NavigableExpr)
	visit = func(c compiler, e ast.NavigableExpr) {
		if p := c.soughtPath(e); p != nil {
			add(reading{program{root: &field{path: p}}, p.name()})
			return
		}
		for i, child := range e.Children() {
			if e.Kind() == ast.ComprehensionKind && i == 2 { // past the range and the initial value
				loop := e.AsComprehension()
				c.locals = append(slices.Clip(c.locals),
					local{name: loop.IterVar()}, local{name: loop.IterVar2()}, local{name: loop.AccuVar()})
			}
			visit(c, child)
		}
	}
	visit(compiler{}, ast.NavigateAST(q.tree))
	return reads
}

// soughtPath is pathOf, but also sees through has(a.b) and a.?b.
func (c *compiler) soughtPath(e ast.Expr) *path {
	var parent *path
	var name string
	switch p := c.pathOf(e); {
	case p != nil:
		return p
	case e.Kind() == ast.SelectKind:
		parent, name = c.soughtPath(e.AsSelect().Operand()), e.AsSelect().FieldName()
	case functionOf(e) == operators.OptSelect:
		literal, _ := e.AsCall().Args()[1].AsLiteral().(types.String)
		parent, name = c.soughtPath(e.AsCall().Args()[0]), string(literal)
	}
	if parent == nil || !parent.variable.isBody() && parent.name() != "headers" {
		return nil
	}
	return newPath(parent.variable, append(slices.Clip(parent.steps), jsondoc.Step{Name: name}))
}
