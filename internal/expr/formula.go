package expr

import (
	"strings"

	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A formula is a function of one field or element, with no loop, such as timestamp(body.at) or body.id % 100.
// Conditions that compare the same formula with different constants have it worked out once for each message.
type formula struct {
	root  node
	slots int
	// Either path is the field, or the formula is of the element in the slot.
	path    *path
	element slot

	written string // for people, with fieldMark for the field
	key     []byte // the same only for formulas that give the same results
}

const fieldMark = "\x00"

func (f *formula) name(field string) string { return strings.ReplaceAll(f.written, fieldMark, field) }

func (r router) formulaOf(n node) (*formula, bool) {
	key, ok := keyOfNode(n)
	if !ok {
		return nil, false
	}
	w := formulaWriter{router: r, formula: &formula{root: n, key: key}}
	text := w.write(n)
	if _, isInBrackets := withoutNullTest(n).(*arithmetic); isInBrackets {
		text = text[1 : len(text)-1]
	}
	w.written = text
	return w.formula, !w.refused && w.reads > 0
}

// A formulaWriter describes a formula, and finds out whether it is one.
type formulaWriter struct {
	router
	*formula
	reads   int
	refused bool
}

// write returns the text of a node. That leaves out constant strings, as they may be secrets.
func (w *formulaWriter) write(n node) string {
	switch n := n.(type) {
	case constant:
		if _, isNumber := numberOf(n.value); isNumber {
			return types.Format(n.value)
		}
		return "…"
	case *field:
		w.refused = w.refused || !w.canRead(n.path) || w.path != nil && w.path.name() != n.name()
		w.path, w.reads = n.path, w.reads+1
		return fieldMark
	case slot:
		w.refused = w.refused || w.router.element == nil || w.router.element.slot != n
		w.formula.element, w.slots, w.reads = n, int(n)+1, w.reads+1
		return fieldMark
	case *nonNull:
		return w.write(n.value)
	case *converted:
		return w.write(n.value)
	case *optionalValue:
		return w.write(n.optional) + ".value()"
	case *arithmetic:
		return "(" + w.write(n.left) + " " + string(n.operator) + " " + w.write(n.right) + ")"
	case *fallback:
		return w.write(n.first) + ".orValue(" + w.write(n.second) + ")"
	case *access:
		if name, ok := constantString(n.key); ok {
			return string(fields.PathName(w.write(n.operand), []jsondoc.Step{{Name: name}}))
		} else if n.key != nil {
			return w.write(n.operand) + "[" + w.write(n.key) + "]"
		}
		return w.write(n.operand)
	case *call:
		return w.writeCall(n)
	case *patternCall:
		return w.writeCall(&n.call)
	case *parseCall:
		return w.writeCall(&n.call)
	}
	w.refused = true
	return ""
}

func (w *formulaWriter) writeCall(n *call) string {
	args := make([]string, len(n.args))
	for i, arg := range n.args {
		args[i] = w.write(arg)
	}
	return displayName(n.function.name) + "(" + strings.Join(args, ", ") + ")"
}
