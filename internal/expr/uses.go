package expr

import (
	"slices"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

// This file notes, while an expression is compiled, which fields of a message it reads and how.

// maxUses bounds the work of comparing a trigger's uses with one another. Beyond it, an expression reports none.
const maxUses = 256

var knownUses cache[*[]fields.Use]

// Uses returns the fields of a message that the expression reads, or nil. Expressions share the list.
func (p *program) Uses() *[]fields.Use { return p.uses }

// noteUse ignores a nil path, and one that is no field of a message.
func (c *compiler) noteUse(p *path, compared fields.Kinds, optional bool) {
	if p == nil || len(p.steps) == 0 || p.variable != bodyVariable && p.variable != headersVariable {
		return
	}
	at := slices.IndexFunc(c.uses, func(u fields.Use) bool { return u.Name == p.name() && u.Optional == optional })
	if at >= 0 {
		c.uses[at].Compared |= compared
	} else if len(c.uses) <= maxUses {
		c.uses = append(c.uses, fields.Use{
			Name: p.name(), Steps: p.steps, Header: p.variable == headersVariable, Compared: compared, Optional: optional,
		})
	}
}

// noteComparison notes that a compiled operand, if it is a field, is compared with the value of other.
func (c *compiler) noteComparison(operand node, other ast.Expr) {
	t, isVar := c.typeOfVar(other)
	if !isVar {
		t = c.typeOf(other)
	}
	c.noteUse(fieldOf(operand), kindsOf(t), false)
}

// noteMembership notes the test `element in container`, of which both sides have been compiled.
func (c *compiler) noteMembership(n *membership, container ast.Expr) {
	if container.Kind() == ast.ListKind {
		for _, element := range container.AsList().Elements() {
			c.noteComparison(n.element, element)
		}
	}
	c.notePresenceTest(fieldOf(n.container), n.element)
}

// notePresenceTest notes that the expression asks whether parent, which may be nil, has a key.
func (c *compiler) notePresenceTest(parent *path, key node) {
	if name, ok := constantString(key); ok && parent != nil {
		c.noteUse(newPath(parent.variable, append(slices.Clip(parent.steps), jsondoc.Step{Name: name})), 0, true)
	}
}

// fieldOf returns the path that a node reads, or nil if it does anything else.
func fieldOf(n node) *path {
	switch n := n.(type) {
	case *field:
		return n.path
	case *once:
		return fieldOf(n.value)
	}
	return nil
}

// kindsOf returns the JSON types that a value of a type could equal. Null says nothing of the field's type.
func kindsOf(t *types.Type) fields.Kinds {
	switch {
	case isNumeric(t):
		return fields.Only(jsondoc.Number)
	case t.Kind() == types.StringKind:
		return fields.Only(jsondoc.String)
	case t.Kind() == types.BoolKind:
		return fields.Only(jsondoc.Bool)
	case t.Kind() == types.ListKind:
		return fields.Only(jsondoc.Array)
	case t.Kind() == types.MapKind:
		return fields.Only(jsondoc.Object)
	case t.Kind() == types.NullTypeKind:
		return 0
	}
	return fields.NotNull
}

// sharedUses returns the list of what has been noted. Triggers that differ only in their constants get the same one.
func (c *compiler) sharedUses() *[]fields.Use {
	if len(c.uses) == 0 || len(c.uses) > maxUses {
		return nil
	}
	key := make([]byte, 0, 128)
	for _, u := range c.uses {
		key = append(append(key, u.Name...), 0, byte(u.Compared))
		if u.Optional {
			key = append(key, 1)
		}
	}
	return knownUses.share(key, new(c.uses))
}
