package expr

import (
	"fmt"
	"slices"
	"sync"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/findings/fields"
)

// A program is a compiled expression.
type program struct {
	root  node
	slots int
	// unweighed is set where nothing goes through the result.
	unweighed bool
	maxSteps  int64 // zero for the usual limit
	uses      *[]fields.Use
}

// A node is an immutable piece of a program. It reports failure as a value: a *types.Err or a *missing.
type node interface {
	eval(f *frame) ref.Val
}

// A frame is the state of one evaluation.
type frame struct {
	Input
	slots []ref.Val
	stack []ref.Val // the arguments of the calls under way
	// whyEmpty has the causes of the empty optionals that failed parses gave.
	whyEmpty map[*types.Optional]string

	spent, allowed int64 // steps; allowed is 0 until it is needed
	maxSteps       int64 // the program's
	// unescapedMuch is set once a large string has been unescaped. That is not quick, even in a test that costs no steps.
	unescapedMuch bool
}

var frames = sync.Pool{New: func() any { return new(frame) }}

func (p program) run(in Input) ref.Val {
	result, _ := p.runToLimit(in)
	return result
}

// runToLimit also reports whether the steps ran out, which the result need not show.
func (p *program) runToLimit(in Input) (result ref.Val, exhausted bool) {
	f := frames.Get().(*frame)
	f.Input, f.slots = in, slices.Grow(f.slots, p.slots)[:p.slots]
	f.maxSteps = p.maxSteps
	lowered := in.Quick && (p.maxSteps == 0 || p.maxSteps > quickSteps)
	if lowered {
		f.maxSteps = quickSteps
	}
	defer func() {
		if cause := recover(); cause != nil {
			result = types.NewErr("the expression failed: %v", cause)
		}
		// The steps are checked as well as the result, since a missing field outranks the error of having run out of them.
		if lowered && (f.spent > quickSteps || result == tooCostly) || in.Quick && f.unescapedMuch {
			result = notQuick
		}
		exhausted = f.spent > f.allowed && f.left() < 0
		if in.tally != nil {
			*in.tally = min(*in.tally, 0) + f.spent
		}
		clear(f.slots)
		clear(f.stack)
		*f = frame{slots: f.slots[:0], stack: f.stack[:0]}
		frames.Put(f)
	}()
	if in.tally != nil {
		f.spent = max(*in.tally, 0)
	}
	// Whoever takes the result goes through all of it.
	result = p.root.eval(f)
	if !p.unweighed && !failed(result) && !f.take(result) {
		return tooCostly, true
	}
	return result, false
}

// missing is the value of a field that is not there, and of whatever needs one. Like CEL's unknowns it outranks an
// error, so a message that lacks a field which a route asks for can never be rejected by the rest of the condition.
// The embedded value only completes the interface; no function is ever given a missing.
type missing struct {
	ref.Val
	name string
	// inCollection is set if only a piece of a list or a map needed the field, so that the rest was there.
	inCollection bool
}

func newMissing(name string) *missing { return &missing{Val: types.NullValue, name: name} }

// failedCollection is the value of a list or a map, one piece of which has failed.
func failedCollection(failure ref.Val) ref.Val {
	if m, ok := failure.(*missing); ok && !m.inCollection {
		return &missing{Val: m.Val, name: m.name, inCollection: true}
	}
	return failure
}

func failed(v ref.Val) bool {
	switch v.(type) {
	case *missing, *types.Err:
		return true
	}
	return false
}

// worse returns the failure that stands, of an earlier one, which may be nil, and v, which may be no failure.
func worse(earlier, v ref.Val) ref.Val {
	switch v.(type) {
	case *missing:
		if _, stands := earlier.(*missing); !stands {
			return v
		}
	case *types.Err:
		if earlier == nil {
			return v
		}
	}
	return earlier
}

// kindOf names the type of a value in a message.
func kindOf(v ref.Val) string {
	switch v.(type) {
	case types.Null:
		return "null"
	case types.Int, types.Uint, types.Double:
		return "a number"
	case types.Bytes:
		return "bytes"
	case types.Timestamp:
		return "a timestamp"
	case types.Duration:
		return "a duration"
	case *types.Optional:
		return "an optional"
	}
	return fmt.Sprint("a ", v.Type().TypeName())
}

type constant struct{ value ref.Val }

func (n constant) eval(*frame) ref.Val { return n.value }

// A slot holds a variable of a comprehension.
type slot int

func (n slot) eval(f *frame) ref.Val { return f.slots[n] }

// once keeps a value for the rest of the evaluation, so that a loop reads and indexes a field only once.
type once struct {
	slot  slot
	value node
}

func (n *once) eval(f *frame) ref.Val {
	if f.slots[n.slot] == nil {
		f.slots[n.slot] = n.value.eval(f)
	}
	return f.slots[n.slot]
}

// nonNull makes null count as missing.
type nonNull struct{ value node }

var missingBecauseNull = newMissing("a value")

func (n *nonNull) eval(f *frame) ref.Val {
	v := n.value.eval(f)
	if isNull(v) {
		return missingBecauseNull
	}
	return v
}

func isNull(v ref.Val) bool {
	_, null := v.(types.Null)
	return null
}

// logical is && or ||. A decisive term settles it wherever that term stands.
type logical struct {
	decisive types.Bool
	terms    []node
	few      [3]node // backs terms while it can, which leaves the garbage collector an object fewer
}

func (n *logical) eval(f *frame) ref.Val {
	var failure ref.Val
	for _, term := range n.terms {
		v := term.eval(f)
		if truth, ok := v.(types.Bool); !ok {
			failure = worse(failure, notBool(v))
		} else if truth == n.decisive {
			return v
		}
	}
	if failure != nil {
		return failure
	}
	return !n.decisive
}

func notBool(v ref.Val) ref.Val {
	if failed(v) {
		return v
	}
	return types.NewErr("found %s, want true or false", kindOf(v))
}

// notFalse lets all and exists carry on past a failure, which a later element may overrule.
type notFalse struct{ value node }

func (n *notFalse) eval(f *frame) ref.Val {
	truth, ok := n.value.eval(f).(types.Bool)
	return truth || types.Bool(!ok)
}

type conditional struct{ test, then, otherwise node }

func (n *conditional) eval(f *frame) ref.Val {
	v := n.test.eval(f)
	switch truth, ok := v.(types.Bool); {
	case !ok:
		return notBool(v)
	case bool(truth):
		return n.then.eval(f)
	}
	return n.otherwise.eval(f)
}

// fallback is or and orValue, which evaluate their argument only if it is needed.
type fallback struct {
	first, second node
	unwrap        bool
}

func (n *fallback) eval(f *frame) ref.Val {
	v := n.first.eval(f)
	switch optional, ok := v.(*types.Optional); {
	case !ok:
		return notOptional(v)
	case !optional.HasValue():
		return n.second.eval(f)
	case n.unwrap:
		return optional.GetValue()
	}
	return v
}

func notOptional(v ref.Val) ref.Val {
	if failed(v) {
		return v
	}
	return types.NewErr("found %s, want an optional such as body.?name", kindOf(v))
}

// unwrapped returns what an optional element or entry holds, or nil for none.
func unwrapped(v ref.Val) ref.Val {
	switch optional, ok := v.(*types.Optional); {
	case !ok:
		return notOptional(v)
	case optional.HasValue():
		return optional.GetValue()
	}
	return nil
}

type listLiteral struct {
	elements []node
	optional []int32 // positions
}

func (n *listLiteral) eval(f *frame) ref.Val {
	var failure ref.Val
	values := make([]ref.Val, 0, len(n.elements))
	for i, element := range n.elements {
		v := element.eval(f)
		if _, optional := slices.BinarySearch(n.optional, int32(i)); optional {
			v = unwrapped(v)
			if v == nil {
				continue
			}
		}
		values, failure = append(values, v), worse(failure, v)
	}
	switch {
	case failure == nil:
		return newList(values)
	case slices.ContainsFunc(values, func(v ref.Val) bool { return !failed(v) }):
		return failedCollection(failure)
	}
	return failure
}

type objectLiteral struct{ entries []objectEntry }

type objectEntry struct {
	key, value node
	optional   bool
}

func (n *objectLiteral) eval(f *frame) ref.Val {
	var failure ref.Val
	o := &object{entries: make([]entry, 0, len(n.entries))}
	for _, e := range n.entries {
		key, v := e.key.eval(f), e.value.eval(f)
		if e.optional {
			v = unwrapped(v)
		}
		failure = worse(worse(failure, key), v)
		if failure == nil && v != nil {
			if !f.search(o, key) {
				return tooCostly
			}
			o.put(key, v)
		}
	}
	if failure != nil {
		return failure
	}
	return o
}

// A comprehension is the loop that macros such as all, exists and map expand to.
type comprehension struct {
	over, start, proceed, step, result node

	accumulator, first, second slot
	twoVariables               bool
	collects                   types.Kind // a list or a map is built in place
	steps                      int64      // for one round
}

func (n *comprehension) eval(f *frame) ref.Val {
	before := f.spent
	if n.findsElement(f) {
		return types.True
	}
	f.spent = before
	over := n.over.eval(f)
	if failed(over) {
		return over
	}
	if !f.list(over) {
		return tooCostly
	}
	switch n.collects {
	case types.ListKind:
		f.slots[n.accumulator] = types.NewMutableList(types.DefaultTypeAdapter)
	case types.MapKind:
		f.slots[n.accumulator] = types.NewMutableMap(types.DefaultTypeAdapter, map[ref.Val]ref.Val{})
	default:
		f.slots[n.accumulator] = n.start.eval(f)
	}
	switch over := over.(type) {
	case traits.Lister:
		for i, element := range elementsOf(over) {
			first := element
			if n.twoVariables {
				first = types.Int(i)
			}
			if !n.visit(f, first, element) {
				break
			}
		}
	case traits.Mapper:
		for _, e := range entriesOf(over) {
			if !n.visit(f, e.key, e.value) {
				break
			}
		}
	default:
		return types.NewErr("found %s, want a list or a map to loop over", kindOf(over))
	}
	if !f.afford(0) {
		return tooCostly
	}
	switch result := n.result.eval(f).(type) {
	case traits.MutableLister:
		return result.ToImmutableList()
	case traits.MutableMapper:
		return result.ToImmutableMap()
	default:
		if n.collects == types.ListKind || n.collects == types.MapKind {
			return failedCollection(result)
		}
		return result
	}
}

func (n *comprehension) visit(f *frame, first, second ref.Val) bool {
	f.slots[n.first], f.slots[n.second] = first, second
	if proceed, _ := n.proceed.eval(f).(types.Bool); !bool(proceed) || !f.afford(n.steps) {
		return false
	}
	f.slots[n.accumulator] = n.step.eval(f)
	return true
}
