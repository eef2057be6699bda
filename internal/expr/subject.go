package expr

import (
	"math"
	"slices"
	"strconv"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A subject is what a term compares with constants: a field, the elements of one, or a function of either.
//
// A plain one is read straight from the raw body, in the order of the fields below. Any other has a formula, which the
// evaluator works out.
type subject struct {
	path *path
	// within has the steps to follow from every element of the list reached so far, once for each loop.
	within [][]jsondoc.Step
	orKeys bool // an object gives its names in place of elements, as it does to the operator in

	presence  bool    // the value is whether there is one
	otherwise ref.Val // stands for a missing or null value, unless it is nil
	letters   string  // lowerAscii or upperAscii, if one of them is applied

	formula *formula

	nullIsMissing bool
	// optional is set while the value is wrapped in an optional, which no constant is compared with.
	optional bool
}

func (r router) subjectOf(n node) (subject, bool) {
	if s, ok := r.plainSubject(n); ok {
		return s, !s.isAllHeaders()
	}
	f, ok := r.formulaOf(n)
	switch {
	case !ok:
		return subject{}, false
	case r.element != nil:
		s := r.element.subject
		s.formula = f
		return s, true
	}
	return subject{path: f.path, formula: f}, true
}

func (r router) plainSubject(n node) (subject, bool) {
	s, ok := r.partialSubject(n)
	return s, ok && !s.optional
}

// partialSubject is plainSubject, but may give an optional.
func (r router) partialSubject(n node) (subject, bool) {
	switch n := n.(type) {
	case *field:
		return subject{path: n.path, nullIsMissing: n.nullIsMissing}, r.canRead(n.path)
	case *once:
		return r.partialSubject(n.value)
	case slot:
		if r.element != nil && r.element.slot == n {
			return r.element.subject, true
		}
	case *nonNull:
		s, ok := r.partialSubject(n.value)
		s.nullIsMissing = true
		return s, ok
	case *access:
		return r.accessed(n)
	case *fallback:
		s, ok := r.partialSubject(n.first)
		otherwise, isConstant := r.constantOf(n.second)
		ok = ok && s.optional && n.unwrap && isConstant && isBrief(otherwise)
		s.otherwise, s.optional, s.nullIsMissing = otherwise, false, false
		return s, ok
	case *call:
		if changesCase(n) {
			s, ok := r.plainSubject(n.args[0])
			ok = ok && s.letters == "" && !s.presence && s.nullIsMissing
			s.letters = n.function.name
			return s, ok
		}
	}
	return subject{}, false
}

// isBrief reports whether a constant is a scalar or empty, and so quick to write out.
func isBrief(v ref.Val) bool { return leafSteps(v) > 0 || isEmptyContainer(v) }

func isEmptyContainer(v ref.Val) bool {
	switch v.(type) {
	case traits.Lister, traits.Mapper:
		return sizeOf(v) == 0
	}
	return false
}

// canRead reports whether a route may go by a path. Within a loop over a list, it may go only by the elements: a list
// of the wrong type is an error, whatever the other fields are.
func (r router) canRead(p *path) bool {
	return r.element == nil && p.variable != streamVariable && p.variable < eventVariable &&
		(!p.variable.isBody() || r.format != Bytes)
}

func (r router) accessed(n *access) (subject, bool) {
	s, ok := r.partialSubject(n.operand)
	if ok && n.key != nil {
		key, _ := r.constantOf(n.key)
		s, ok = s.below(key)
	}
	s.nullIsMissing = false
	switch n.mode {
	case getValue:
	case getOptional:
		s.optional = true
	case testPresence:
		s.presence, s.optional = true, false
	}
	return s, ok && n.nullIsMissing
}

func (s subject) isAllHeaders() bool {
	return s.formula == nil && s.path.variable == headersVariable && len(s.path.steps) == 0
}

// isAsRead reports whether nothing has been done to the value, but to make it count as missing if it is null.
func (s subject) isAsRead() bool { return !s.presence && s.otherwise == nil && s.letters == "" }

func (s subject) isField() bool { return s.isAsRead() && s.within == nil && s.formula == nil }

// below returns the member or the element of s that has a key, which may be nil.
func (s subject) below(key ref.Val) (subject, bool) {
	var step jsondoc.Step
	switch key := key.(type) {
	case types.String:
		step.Name = string(key)
	case types.Int:
		step = jsondoc.Step{Index: int(key), IsIndex: true}
		if key < 0 || key > math.MaxInt32 {
			return s, false
		}
	default:
		return s, false
	}
	if !s.isAsRead() || !s.path.variable.isBody() && (!s.isAllHeaders() || step.IsIndex) {
		return s, false
	}
	if last := len(s.within) - 1; last >= 0 {
		s.within = append(slices.Clip(s.within[:last]), append(slices.Clip(s.within[last]), step))
	} else {
		s.path = newPath(s.path.variable, append(slices.Clip(s.path.steps), step))
	}
	return s, true
}

// elementsOf returns the subject that is each element of s.
func (r router) elementsOf(s subject, orKeys bool) (subject, bool) {
	_, isList := s.otherwise.(traits.Lister)
	if _, isMap := s.otherwise.(traits.Mapper); isList || isMap && orKeys { // it is empty, and so as good as missing
		s.otherwise, s.nullIsMissing = nil, true
	}
	ok := s.isAsRead() && s.nullIsMissing && s.path.variable.isBody() && r.format == JSON
	return subject{path: s.path, within: append(slices.Clip(s.within), nil), orKeys: orKeys}, ok
}

// name describes the subject to people, as in body.items[*].sku.
func (s subject) name() string {
	name := s.path.name()
	for _, steps := range s.within {
		name = string(fields.PathName(name+"[*]", steps))
	}
	switch {
	case s.formula != nil:
		return s.formula.name(name)
	case s.presence:
		return "has(" + name + ")"
	case s.letters != "":
		return name + "." + s.letters + "()"
	}
	return name
}

// appendKey appends what is the same only for subjects that have the same values.
func (s subject) appendKey(key []byte) []byte {
	key = append(key, s.name()...)
	for _, flag := range []bool{s.orKeys, s.nullIsMissing} {
		key = strconv.AppendBool(append(key, 0), flag)
	}
	if s.otherwise != nil {
		key = appendConstantKey(key, s.otherwise)
	}
	if s.formula != nil {
		key = append(key, s.formula.key...)
	}
	return key
}
