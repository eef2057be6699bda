package expr

import (
	"bytes"
	"encoding/binary"
	"sync"

	"cel.dev/cel-go/checker"
	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
)

// A cache lets expressions share work. It is emptied when it is full, which costs only some sharing.
type cache[V comparable] struct {
	mutex  sync.Mutex
	values map[string]V
}

const (
	maxCached         = 256
	maxCachedKeyBytes = 1024
)

func (c *cache[V]) get(key []byte) V {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.values[string(key)]
}

func (c *cache[V]) put(key []byte, value V) {
	if len(key) > maxCachedKeyBytes {
		return
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.values == nil || len(c.values) == maxCached {
		c.values = map[string]V{}
	}
	c.values[string(key)] = value
}

// share returns the value that is known under key, or else makes fresh that.
func (c *cache[V]) share(key []byte, fresh V) V {
	if known, none := c.get(key), *new(V); known != none {
		return known
	}
	c.put(key, fresh)
	return fresh
}

var checkedShapes cache[*ast.AST]

// checkTypes checks once for all expressions that differ only in the values of their constants, as most triggers of
// a large configuration do.
func (l *language) checkTypes(parsed *ast.AST, source common.Source, s scope) (*ast.AST, []*common.Error) {
	shape := shapeOf(parsed, s)
	if known := checkedShapes.get(shape); known != nil {
		return ast.NewCheckedAST(parsed, known.TypeMap(), known.ReferenceMap()), nil
	}
	checked, problems := checker.Check(parsed, source, l.checker(s))
	// The checker rewrites qualified names such as math.abs, and its findings then fit no freshly parsed tree.
	if len(problems.GetErrors()) == 0 && bytes.Equal(shape, shapeOf(checked, s)) {
		checkedShapes.put(shape, checked)
	}
	return checked, problems.GetErrors()
}

// shapeOf writes out everything about a tree that the checker looks at.
func shapeOf(tree *ast.AST, s scope) []byte {
	shape := make([]byte, 0, 256)
	write := func(name string, count int, flag bool) {
		count *= 2
		if flag {
			count++
		}
		shape = append(binary.AppendVarint(shape, int64(len(name))), name...)
		shape = binary.AppendVarint(shape, int64(count))
	}
	write("", int(s.format), s.mixedBranches)
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		shape = binary.AppendVarint(append(shape, byte(e.Kind())), e.ID())
		switch e.Kind() {
		case ast.LiteralKind:
			write(e.AsLiteral().Type().TypeName(), 0, false)
		case ast.IdentKind:
			write(e.AsIdent(), 0, false)
		case ast.SelectKind:
			write(e.AsSelect().FieldName(), 0, e.AsSelect().IsTestOnly())
		case ast.CallKind:
			write(e.AsCall().FunctionName(), len(e.AsCall().Args()), e.AsCall().IsMemberFunction())
		case ast.ListKind:
			write("", e.AsList().Size(), false)
			for i := range e.AsList().Size() {
				write("", 0, e.AsList().IsOptional(int32(i)))
			}
		case ast.MapKind:
			write("", e.AsMap().Size(), false)
			for _, entry := range e.AsMap().Entries() {
				write("", 0, entry.AsMapEntry().IsOptional())
			}
		case ast.ComprehensionKind:
			loop := e.AsComprehension()
			write(loop.IterVar()+" "+loop.IterVar2()+" "+loop.AccuVar(), 0, false)
		default: // the compiler refuses it
		}
	}))
	return shape
}
