package expr

import (
	"strings"

	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
)

// WhyUnrouted names the term that keeps a trigger from being routed, and says what would be. It is for a trigger whose
// route is everything, and is empty if the expressions are not the cause.
func (s *Selection) WhyUnrouted(format Format) string {
	if s.When == "" && s.Start == "" {
		return "it has no condition"
	}
	r := router{format: format}
	var why string
	for _, source := range []string{s.When, s.Start, s.End} {
		if t := s.termOf(source); t != nil && why == "" {
			why = r.whyUnrouted(t)
		}
	}
	if s.Redact != nil {
		why = s.Redact(why)
	}
	return strings.Join(strings.Fields(why), " ") // a term with a secret is quoted as written, perhaps on several lines
}

func (r router) whyUnrouted(t *term) string {
	if !r.route(t.root, true).Everything() {
		return ""
	}
	for _, part := range t.parts {
		if why := r.whyUnrouted(part); why != "" {
			if chain, ok := t.root.(*logical); ok && bool(chain.decisive) {
				return why + " (an || is routed only if all its terms are)"
			}
			return why
		}
	}
	return t.text + " " + r.obstacle(t.root, true)
}

const addATerm = `; add a term such as && body.type == "order"`

// obstacle says what it is about a term that has no route.
func (r router) obstacle(n node, want types.Bool) string {
	switch n := n.(type) {
	case constant:
		return "is always true"
	case *comprehension:
		if step := n.quantifier(); step != nil && step.decisive != want {
			return "holds for an empty list too, and only exists is routed" + addATerm
		}
		if n.isBinding() {
			return "uses cel.bind, and nothing inside that is routed" + addATerm
		}
		return "is a loop that does not compare each element of a JSON list with constants" + addATerm
	case *patternCall:
		if n.function.name == overloads.Matches && n.fixed != nil && bool(want) && r.canTest(n.args[0]) {
			return "has no literal text that every match needs; give the pattern some, as in ^logs/"
		}
	case *call:
		if n.function.name == operators.LogicalNot {
			return r.obstacle(n.args[0], !want)
		}
	}
	switch {
	case !bool(want) && !r.route(n, true).Everything():
		return "says what a field lacks, and only the test without ! is routed" + addATerm
	case r.format == Bytes && !(router{format: JSON}).route(n, want).Everything():
		return "reads a body of bytes; the key, the topic and headers are routed"
	}
	return "does not compare one field, or a function of one, with constants" + addATerm
}

func (r router) canTest(n node) bool {
	_, ok := r.subjectOf(n)
	return ok
}

// isBinding reports that a loop only names a value. The macros that do so expand to one that never begins.
func (n *comprehension) isBinding() bool {
	proceed, fixed := n.proceed.(constant)
	return fixed && proceed.value == types.False
}
