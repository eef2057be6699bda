package expr

import (
	"fmt"
	"slices"
	"strings"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A relation is the set of orderings for which a comparison holds.
type relation uint8

const (
	less relation = 1 << iota
	same
	greater
	different = less | greater
)

var comparisonOperators = map[string]relation{
	operators.Equals: same, operators.NotEquals: different,
	operators.Less: less, operators.LessEquals: less | same,
	operators.Greater: greater, operators.GreaterEquals: greater | same,
}

// holds takes an order of -1, 0 or 1.
func (r relation) holds(order int) types.Bool { return r&(1<<(order+1)) != 0 }

// mirrored is the relation with its operands swapped.
func (r relation) mirrored() relation { return r&same | r&less<<2 | r&greater>>2 }

func (c *compiler) comparison(e ast.Expr, r relation, left, right ast.Expr) node {
	if !mayEqual(c.typeOf(left), c.typeOf(right)) {
		return c.refuse(e, "%s never equals %s", c.typeOf(left), c.typeOf(right))
	}
	u := needed
	if (r == same || r == different) && (c.isNullConstant(left) || c.isNullConstant(right)) {
		u = inspected
	}
	a, b := c.compile(left, u), c.compile(right, u)
	c.noteComparison(a, right)
	c.noteComparison(b, left)
	if _, swap := a.(constant); swap {
		a, b, r = b, a, r.mirrored()
	}
	if field, ok := a.(*field); ok {
		if with, ok := b.(constant); ok {
			return newFieldComparison(*field, r, with.value)
		}
	}
	return shared(c.fold(e, &comparison{r, shared(a), b}, a, b))
}

type comparison struct {
	relation    relation
	left, right node
}

func (n *comparison) eval(f *frame) ref.Val {
	before := f.spent
	if order, ok := n.order(f); ok {
		return n.relation.holds(order)
	}
	f.spent = before
	left, right := n.left.eval(f), n.right.eval(f)
	if !failed(left) && !failed(right) && !f.compare(left, right) {
		return tooCostly
	}
	return n.relation.test(left, right, "")
}

// A fieldComparison compares a field with a constant. Strings and numbers are compared where they lie.
type fieldComparison struct {
	field    field
	relation relation
	with     ref.Val
}

var knownComparisons cache[*fieldComparison]

// newFieldComparison gives many triggers one node for a test that they have in common.
func newFieldComparison(f field, r relation, with ref.Val) *fieldComparison {
	fresh := &fieldComparison{f, r, with}
	switch with.(type) {
	case types.String, types.Int, types.Bool:
		key := fmt.Appendf(nil, "%s %t %d %T %[4]v", f.name(), f.nullIsMissing, r, with)
		return knownComparisons.share(key, fresh)
	}
	return fresh
}

func (n *fieldComparison) eval(f *frame) ref.Val {
	if with, ok := n.with.(types.String); ok {
		if text, ok := n.field.text(f); ok && n.relation == same {
			return types.Bool(text == string(with))
		} else if ok {
			return n.relation.holds(strings.Compare(text, string(with)))
		}
	} else if with, ok := numberOf(n.with); ok {
		if raw, _ := n.field.raw(f); raw.Kind() == jsondoc.Number {
			if order, ok := parseNumber(raw).compare(with); ok {
				return n.relation.holds(order)
			}
		}
	}
	return n.relation.test(n.field.read(f), n.with, n.field.name())
}

// test compares any two values. leftName, if there is one, makes for a better error.
func (r relation) test(left, right ref.Val, leftName string) ref.Val {
	if failure := worse(worse(nil, left), right); failure != nil {
		return failure
	}
	if r == same || r == different {
		return types.Bool(equal(left, right) == (r == same))
	}
	if order, ok := orderOf(left, right); ok {
		return r.holds(order)
	}
	if leftName != "" {
		return types.NewErr("%s is %s, which cannot be compared with %s", leftName, kindOf(left), kindOf(right))
	}
	return types.NewErr("%s cannot be compared with %s", kindOf(left), kindOf(right))
}

func orderOf(left, right ref.Val) (order int, ok bool) {
	if a, ok := numberOf(left); ok {
		if b, ok := numberOf(right); ok {
			return a.compare(b)
		}
	}
	if left, ok := left.(traits.Comparer); ok {
		order, ok := left.Compare(right).(types.Int)
		return int(order), ok
	}
	return 0, false
}

// equal is CEL's equality, except that it never rounds an integer to compare it with a double.
func equal(left, right ref.Val) bool {
	switch left := left.(type) {
	case types.Int, types.Uint, types.Double:
		order, ok := orderOf(left, right)
		return ok && order == 0
	case traits.Lister:
		right, ok := right.(traits.Lister)
		return ok && slices.EqualFunc(elementsOf(left), elementsOf(right), equal)
	case traits.Mapper:
		right, ok := right.(traits.Mapper)
		return ok && left.Size() == right.Size() && !slices.ContainsFunc(entriesOf(left), func(e entry) bool {
			other, found := right.Find(e.key)
			return !found || !equal(e.value, other)
		})
	}
	return types.Equal(left, right) == types.True
}

func (c *compiler) membership(e, element, container ast.Expr) node {
	if t := c.typeOf(container); len(t.Parameters()) > 0 && !mayEqual(c.typeOf(element), t.Parameters()[0]) {
		return c.refuse(e, "%s is never in %s", c.typeOf(element), t)
	}
	if value := c.varValue(container); value != nil {
		return c.varMembership(e, element, container, value)
	}
	u := needed
	if container.Kind() == ast.ListKind && slices.ContainsFunc(container.AsList().Elements(), c.isNullConstant) {
		u = inspected
	}
	n := &membership{shared(c.compile(element, u)), shared(c.compile(container, needed))}
	c.noteMembership(n, container)
	field, isField := n.element.(*field)
	values, isConstant := n.container.(constant)
	if list, isList := values.value.(traits.Lister); isField && isConstant && isList {
		return newFieldMembership(*field, elementsOf(list))
	}
	return c.fold(e, n, n.element, n.container)
}

type membership struct{ element, container node }

func (n *membership) eval(f *frame) ref.Val {
	before := f.spent
	if found, ok := n.search(f); ok {
		return types.Bool(found)
	}
	f.spent = before
	element, container := n.element.eval(f), n.container.eval(f)
	if failure := worse(worse(nil, element), container); failure != nil {
		return failure
	}
	switch container := container.(type) {
	case traits.Lister:
		if !f.scan(container, element) {
			return tooCostly
		}
		return contains(elementsOf(container), element)
	case traits.Mapper:
		if !f.search(container, element) {
			return tooCostly
		}
		return container.Contains(element)
	}
	return types.NewErr("found %s after in, want a list or a map", kindOf(container))
}

func contains(list []ref.Val, v ref.Val) types.Bool {
	return types.Bool(slices.ContainsFunc(list, func(element ref.Val) bool { return equal(v, element) }))
}

// A fieldMembership looks for a field among constants.
type fieldMembership struct {
	field  field
	texts  []string // sorted
	others []ref.Val
	// numbers has the sorted keys of the numbers among others, if there are too many to go through.
	numbers []string
}

func newFieldMembership(of field, values []ref.Val) *fieldMembership {
	n := &fieldMembership{field: of}
	for _, v := range values {
		if text, ok := v.(types.String); ok {
			n.texts = append(n.texts, string(text))
		} else {
			n.others = append(n.others, v)
		}
	}
	slices.Sort(n.texts)
	if len(n.others) >= indexFromEntries {
		for _, v := range n.others {
			if number, ok := numberOf(v); ok {
				n.numbers = append(n.numbers, numberKey(number))
			}
		}
		slices.Sort(n.numbers)
	}
	return n
}

func (n *fieldMembership) values() []ref.Val {
	values := slices.Clone(n.others)
	for _, text := range n.texts {
		values = append(values, types.String(text))
	}
	return values
}

// kinds returns the JSON types that the field could be found as.
func (n *fieldMembership) kinds() (kinds fields.Kinds) {
	if len(n.texts) > 0 {
		kinds = kindsOf(types.StringType)
	}
	for _, v := range n.others {
		if t, ok := v.Type().(*types.Type); ok {
			kinds |= kindsOf(t)
		}
	}
	return kinds
}

func (n *fieldMembership) eval(f *frame) ref.Val {
	if text, ok := n.field.text(f); ok {
		_, found := slices.BinarySearch(n.texts, text)
		return types.Bool(found)
	}
	v := n.field.read(f)
	if failed(v) {
		return v
	}
	if number, ok := numberOf(v); ok && n.numbers != nil {
		_, found := slices.BinarySearch(n.numbers, numberKey(number))
		return types.Bool(found)
	}
	return contains(n.others, v)
}
