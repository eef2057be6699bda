package expr

import (
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/triggerd/triggerd/route"
)

// This file finds the literal text that a pattern needs.

// A literal is a text that must be found, perhaps at the start of what is searched, or at its end.
type literal struct {
	text           string
	atStart, atEnd bool
}

func (l literal) followedBy(next literal) literal {
	return literal{l.text + next.text, l.atStart || l.text == "" && next.atStart, next.atEnd || next.text == "" && l.atEnd}
}

func (l literal) isIn(text string) bool {
	switch {
	case l.atStart && l.atEnd:
		return text == l.text
	case l.atStart:
		return strings.HasPrefix(text, l.text)
	case l.atEnd:
		return strings.HasSuffix(text, l.text)
	}
	return strings.Contains(text, l.text)
}

// plainLiteral returns the literal that a pattern amounts to, as ^logs/.* does, or nil.
func plainLiteral(tree *syntax.Regexp) *literal {
	parts := []*syntax.Regexp{tree}
	if tree.Op == syntax.OpConcat {
		parts = tree.Sub
	}
	var l literal
	if first := parts[0].Op; len(parts) > 1 && (first == syntax.OpBeginText || first == syntax.OpStar) {
		l.atStart, parts = first == syntax.OpBeginText, parts[1:]
	}
	if last := parts[len(parts)-1].Op; len(parts) > 1 && (last == syntax.OpEndText || last == syntax.OpStar) {
		l.atEnd, parts = last == syntax.OpEndText, parts[:len(parts)-1]
	}
	l.text = string(parts[0].Rune)
	if len(parts) > 1 || parts[0].Op != syntax.OpLiteral || foldsCase(parts[0]) || !isSpelledOneWay(l.text) {
		return nil
	}
	return &l
}

// isSpelledOneWay reports whether only the same bytes match a text. In a pattern, U+FFFD matches any invalid byte too.
func isSpelledOneWay(text string) bool { return !strings.Contains(text, string(utf8.RuneError)) }

func foldsCase(tree *syntax.Regexp) bool {
	return tree.Op == syntax.OpLiteral && tree.Flags&syntax.FoldCase != 0 || slices.ContainsFunc(tree.Sub, foldsCase)
}

// folded is the same for all the characters that (?i) takes for one another.
func folded(c rune) rune {
	if c < utf8.RuneSelf {
		return unicode.ToUpper(c)
	}
	least := c
	for other := unicode.SimpleFold(c); other != c; other = unicode.SimpleFold(other) {
		least = min(least, other)
	}
	return least
}

// appendFolded writes U+FFFD for a byte that is no UTF-8, which is what a pattern takes it for.
func appendFolded(out []byte, text string) []byte {
	for _, c := range text {
		out = utf8.AppendRune(out, folded(c))
	}
	return out
}

const (
	maxClassSize = 10
	// maxProduct bounds the literals that come of one choice following another, and maxLiterals all of them.
	maxProduct  = 32
	maxLiterals = 1024
)

// A literalRouter routes one pattern.
type literalRouter struct {
	field *route.Field
	folds bool // whether the field's text has been folded
}

// route holds every text in which the pattern is found.
func (r literalRouter) route(tree *syntax.Regexp) route.Route {
	var routes []route.Route
	switch {
	case tree.Op == syntax.OpCapture, tree.Op == syntax.OpPlus, tree.Op == syntax.OpRepeat && tree.Min > 0:
		return r.route(tree.Sub[0])
	case tree.Op == syntax.OpConcat:
		run := []literal{{}}
		for _, part := range tree.Sub {
			next := r.choices(part)
			if longer := product(run, next); longer != nil {
				run = longer
				continue
			}
			routes, run = append(routes, r.anyOf(run)), next
			if next == nil {
				routes, run = append(routes, r.route(part)), []literal{{}}
			}
		}
		return route.All(append(routes, r.anyOf(run))...)
	}
	if choices := r.choices(tree); choices != nil || tree.Op != syntax.OpAlternate {
		return r.anyOf(choices)
	}
	for _, part := range tree.Sub {
		routes = append(routes, r.route(part))
	}
	return route.Any(routes...)
}

// choices returns literals, one of which is the whole of any match, or nil if there would be too many.
func (r literalRouter) choices(tree *syntax.Regexp) (choices []literal) {
	switch tree.Op {
	case syntax.OpEmptyMatch, syntax.OpBeginLine, syntax.OpEndLine, syntax.OpWordBoundary, syntax.OpNoWordBoundary,
		syntax.OpBeginText, syntax.OpEndText:
		return []literal{{atStart: tree.Op == syntax.OpBeginText, atEnd: tree.Op == syntax.OpEndText}}
	case syntax.OpLiteral:
		return r.spellings(string(tree.Rune))
	case syntax.OpCharClass:
		var members []string
		for ends := range slices.Chunk(tree.Rune, 2) {
			for c := ends[0]; c <= ends[1]; c++ {
				if len(members) == maxClassSize {
					return nil
				}
				members = append(members, string(c))
			}
		}
		return r.spellings(members...)
	case syntax.OpCapture:
		return r.choices(tree.Sub[0])
	case syntax.OpConcat:
		choices = []literal{{}}
		for _, part := range tree.Sub {
			choices = product(choices, r.choices(part))
		}
	case syntax.OpAlternate, syntax.OpQuest:
		for _, part := range tree.Sub {
			more := r.choices(part)
			if more == nil || len(choices)+len(more) > maxLiterals {
				return nil
			}
			choices = append(choices, more...)
		}
		if tree.Op == syntax.OpQuest {
			choices = append(choices, literal{})
		}
	default:
	}
	return choices
}

func (r literalRouter) spellings(texts ...string) (choices []literal) {
	for _, text := range texts {
		if !isSpelledOneWay(text) {
			return nil
		}
		if r.folds {
			text = string(appendFolded(nil, text))
		}
		choices = append(choices, literal{text: text})
	}
	return choices
}

// product returns nil if either is nil, or there would be too many literals, or too much text.
func product(first, second []literal) (both []literal) {
	if len(first) > 1 && len(second) > 1 && len(first)*len(second) > maxProduct {
		return nil
	}
	bytes := 0
	for _, a := range first {
		for _, b := range second {
			both = append(both, a.followedBy(b))
			bytes += len(a.text) + len(b.text)
			if bytes > maxSourceBytes {
				return nil
			}
		}
	}
	return both
}

// anyOf holds the texts that have one of the literals, and all texts if there are none.
func (r literalRouter) anyOf(choices []literal) route.Route {
	var wholes, prefixes, suffixes, inner []string
	for _, l := range choices {
		switch {
		case l.atStart && l.atEnd:
			wholes = append(wholes, l.text)
		case l.text == "", len(l.text) == 1 && len(choices) > 2 && !l.atStart && !l.atEnd: // as \d is in nearly any text
			return route.Route{}
		case l.atStart:
			prefixes = append(prefixes, l.text)
		case l.atEnd:
			suffixes = append(suffixes, l.text)
		default:
			inner = append(inner, l.text)
		}
	}
	var routes []route.Route
	add := func(term func(...string) route.Route, texts []string) {
		if len(texts) > 0 {
			routes = append(routes, term(texts...))
		}
	}
	add(r.field.Equals, wholes)
	add(r.field.HasPrefix, prefixes)
	add(r.field.HasSuffix, suffixes)
	add(r.field.Contains, inner)
	if len(routes) == 0 {
		return route.Route{}
	}
	return route.Any(routes...)
}
