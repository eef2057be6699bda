package expr

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"cel.dev/cel-go/common"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/internal/suggest"
)

// maxSourceBytes bounds the work of compiling one expression.
const maxSourceBytes = 100_000

// A Mistake is one thing wrong with the text of an expression. Compiling returns them joined by [errors.Join].
type Mistake struct { //nolint:errname // Named as in package config, which reports it.
	// Line and Column count from 1 within the expression. They are 0 for a mistake in the whole of it.
	Line, Column int
	Message      string
}

func (m *Mistake) Error() string {
	switch m.Line {
	case 0:
		return m.Message
	case 1:
		return fmt.Sprintf("column %d: %s", m.Column, m.Message)
	}
	return fmt.Sprintf("line %d, column %d: %s", m.Line, m.Column, m.Message)
}

func mistakeAt(at common.Location, message string) *Mistake {
	if at.Line() < 1 {
		return &Mistake{Message: message}
	}
	return &Mistake{Line: at.Line(), Column: at.Column() + 1, Message: message}
}

// check parses and type-checks an expression.
func (l *language) check(text string, format Format, vars *Vars) (*ast.AST, error) {
	switch {
	case strings.TrimSpace(text) == "":
		return nil, errors.Join(&Mistake{Message: "the expression is empty"})
	case len(text) > maxSourceBytes:
		return nil, errors.Join(&Mistake{Message: fmt.Sprintf("the expression is over %d bytes long", maxSourceBytes)})
	}
	source := common.NewTextSource(text)
	var found []*common.Error
	for _, mixedBranches := range []bool{false, true} {
		parsed, problems := l.parser.Parse(source)
		found = problems.GetErrors()
		if len(found) > 0 {
			// Syntax errors after the first are mostly its echoes.
			return nil, errors.Join(mistakeAt(found[0].Location, explainSyntax(found[0], source)))
		}
		var meter bulkMeter
		meter.measure(parsed.Expr())
		if meter.refused != nil {
			at := parsed.SourceInfo().GetStartLocation(meter.refused.ID())
			return nil, errors.Join(mistakeAt(at, "lists and maps nest too deeply here; put dyn() around an inner one"))
		}
		var checked *ast.AST
		checked, found = l.checkTypes(parsed, source, scope{format, mixedBranches})
		if len(found) == 0 {
			return checked, nil
		}
	}
	mistakes := make([]error, len(found))
	for i, problem := range found {
		mistakes[i] = mistakeAt(problem.Location, l.explainTypes(problem.Message, text, format, vars))
	}
	return nil, errors.Join(mistakes...)
}

var (
	foreignOperator = regexp.MustCompile(`^(?i:and\b|or\b|===?|=|&|\|)`)
	ourOperator     = map[string]string{"and": "&&", "&": "&&", "or": "||", "|": "||", "=": "==", "===": "=="}
	undeclared      = regexp.MustCompile(`^undeclared reference to '([^']+)'`)
	noOverload      = regexp.MustCompile(`^found no matching overload for '([^']+)' applied to '(.+)'$`)
)

func explainSyntax(problem *common.Error, source common.Source) string {
	line, _ := source.Snippet(problem.Location.Line())
	if runes, column := []rune(line), problem.Location.Column(); column >= 0 && column < len(runes) {
		word := foreignOperator.FindString(string(runes[column:]))
		if ours := ourOperator[strings.ToLower(word)]; ours != "" {
			return fmt.Sprintf("syntax error at %q; did you mean %q?", word, ours)
		}
		if r := runes[column]; r < ' ' || r > '~' {
			return fmt.Sprintf(`syntax error at %#U; use plain quotes and spaces, and body["name"] for such a field`, r)
		}
	}
	return strings.Replace(problem.Message, "Syntax error", "syntax error", 1)
}

func (l *language) explainTypes(message, text string, format Format, vars *Vars) string {
	if match := undeclared.FindStringSubmatch(message); match != nil {
		if vars.defines(match[1]) {
			return fmt.Sprintf("unknown name %q; did you mean %q?", match[1], varsName+"."+match[1])
		}
		return l.explainName(match[1], text, format)
	}
	if match := noOverload.FindStringSubmatch(message); match != nil {
		message = fmt.Sprintf("%s does not apply to %s", displayName(match[1]), match[2])
	}
	if format != JSON && strings.Contains(text, "body") {
		message += map[Format]string{
			Text:  " (the stream's format is text, so body is a string)",
			Bytes: " (the stream's format is bytes, so body is bytes)",
		}[format]
	}
	return message
}

func (l *language) explainName(name, text string, format Format) string {
	what, candidates := "name", format.variables()
	if strings.Contains(text, name+"(") {
		what, candidates = "function", l.names
	}
	nearest := suggest.Nearest(name, candidates)
	if nearest == "" && name == "var" {
		nearest = varsName
	}
	if nearest == "" && what == "name" && format >= oneEvent {
		return fmt.Sprintf("unknown name %q; the only variable here is %s, and a string needs quotes", name, candidates[0])
	}
	if nearest == "" && what == "name" {
		root, _, _ := strings.Cut(name, ".")
		nearest = suggest.Nearest(root, candidates)
		if nearest == "" && format == JSON {
			return fmt.Sprintf("unknown name %q; write body.%s for a field, or put quotes around a string", name, name)
		}
	}
	if nearest == "" || nearest == name {
		return fmt.Sprintf("unknown %s %q", what, name)
	}
	return fmt.Sprintf("unknown %s %q; did you mean %q?", what, name, nearest)
}

// displayName writes a function or an operator as its user would.
func displayName(function string) string {
	if symbol, ok := operators.FindReverse(function); ok && symbol != "" {
		return symbol
	}
	return strings.ReplaceAll(strings.TrimPrefix(function, "@"), "_", "")
}

// resultMistake says why an expression of type t cannot serve in a role, or is empty if it may.
func resultMistake(role Role, t *types.Type) string {
	keyKinds := []types.Kind{types.StringKind, types.BytesKind, types.IntKind, types.UintKind, types.DoubleKind}
	switch {
	case isDynamic(t):
	case role == AsCondition && t.Kind() != types.BoolKind:
		return fmt.Sprintf("the result has type %s, want true or false", t)
	case role == AsKey && !slices.Contains(keyKinds, t.Kind()):
		return fmt.Sprintf("the result has type %s, want a string or a number", t)
	case role == AsParts && t.TypeName() == types.OptionalType.TypeName():
	case (role == asTexts || role == AsParts) && t.Kind() != types.ListKind:
		return fmt.Sprintf("the result has type %s, want a list", t)
	}
	return ""
}

// mayEqual reports whether values of two types can be equal.
func mayEqual(a, b *types.Type) bool {
	open := func(t *types.Type) bool { return isDynamic(t) || t.Kind() == types.NullTypeKind }
	return open(a) || open(b) || a.Kind() == b.Kind() || isNumeric(a) && isNumeric(b)
}
