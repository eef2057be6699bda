package expr

import (
	"fmt"
	"strings"

	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A formula is a function of one field or element, with no loop, such as timestamp(body.at) or body.id % 100. Conditions
// that compare the same formula with different constants have it worked out once for each message.
type formula struct {
	root  node
	slots int
	// Either path is the field, or the formula is of the element in the slot.
	path    *path
	element slot

	written string // for people, with fieldMark for the field
	key     []byte // the same only for formulas that give the same results
}

const (
	fieldMark = "\x00"
	// maxFormulaNodes keeps a formula quick to describe, which is done for each term of each condition.
	maxFormulaNodes = 32
)

func (f *formula) name(field string) string { return strings.ReplaceAll(f.written, fieldMark, field) }

// A formulaWriter describes a formula, and finds out whether it is one.
type formulaWriter struct {
	router
	formula
	nodes, reads int
	refused      bool
}

func (r router) formulaOf(n node) (*formula, bool) {
	w := formulaWriter{router: r, formula: formula{root: n}}
	w.written = w.write(n)
	if strings.HasPrefix(w.written, "(") && strings.Count(w.written, "(") == 1 && strings.HasSuffix(w.written, ")") {
		w.written = w.written[1 : len(w.written)-1]
	}
	return new(w.formula), !w.refused && w.reads > 0
}

// write adds a node to the key, and returns its text. That leaves out constant strings, as they may be secrets.
func (w *formulaWriter) write(n node) string {
	w.nodes++
	if w.refused || w.nodes > maxFormulaNodes {
		return w.refuse()
	}
	w.note("%T", n)
	switch n := n.(type) {
	case constant:
		w.key = appendConstantKey(w.key, n.value)
		if _, isNumber := numberOf(n.value); isNumber {
			return types.Format(n.value)
		}
		return "…"
	case *field:
		w.refused = w.refused || !w.canRead(n.path) || w.path != nil && w.path.name() != n.name()
		w.path, w.reads = n.path, w.reads+1
		w.note("%t", n.nullIsMissing)
		return fieldMark
	case slot:
		if w.router.element == nil || w.router.element.slot != n {
			return w.refuse()
		}
		w.formula.element, w.slots, w.reads = n, int(n)+1, w.reads+1
		return fieldMark
	case *nonNull:
		return w.write(n.value)
	case *converted:
		return w.write(n.value)
	case *optionalValue:
		return w.write(n.optional) + ".value()"
	case *arithmetic:
		w.note("%c%t", n.operator, n.whole)
		return "(" + w.write(n.left) + " " + string(n.operator) + " " + w.write(n.right) + ")"
	case *fallback:
		w.note("%t", n.unwrap)
		return w.write(n.first) + ".orValue(" + w.write(n.second) + ")"
	case *access:
		w.note("%d%t%t", n.mode, n.nullIsMissing, n.key == nil)
		if n.key == nil {
			return w.write(n.operand)
		}
		operand, key := w.write(n.operand), w.write(n.key)
		if name, ok := constantString(n.key); ok {
			return string(fields.PathName(operand, []jsondoc.Step{{Name: name}}))
		}
		return operand + "[" + key + "]"
	case *call:
		return w.writeCall(n)
	case *patternCall:
		return w.writeCall(&n.call)
	case *parseCall:
		return w.writeCall(&n.call)
	}
	return w.refuse()
}

func (w *formulaWriter) writeCall(n *call) string {
	w.note("%s %s %d", n.function.name, n.function.binding.Operator, len(n.args))
	args := make([]string, len(n.args))
	for i, arg := range n.args {
		args[i] = w.write(arg)
	}
	return displayName(n.function.name) + "(" + strings.Join(args, ", ") + ")"
}

func (w *formulaWriter) note(format string, args ...any) {
	w.key = append(fmt.Appendf(w.key, format, args...), ' ')
}

func (w *formulaWriter) refuse() string {
	w.refused = true
	return ""
}
