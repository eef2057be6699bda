package expr

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"cel.dev/cel-go/common"
)

// This file explains slips that show only in an expression's text, and not in its tree: comments, escapes, and field
// names that are not identifiers.

// commentOrString matches a comment, or a string of any kind, or a name in backquotes.
var commentOrString = regexp.MustCompile(`//[^\n]*|\b[bB]?[rR](?s:""".*?"""|'''.*?'''|"[^"\n]*"|'[^'\n]*')|` +
	`(?s:"""(?:\\.|[^\\])*?"""|'''(?:\\.|[^\\])*?''')|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|` + "`[^`]*`")

// codeOf blanks the strings and comments, and leaves the rest where it is.
func codeOf(source string) string {
	return commentOrString.ReplaceAllStringFunc(source, func(s string) string { return strings.Repeat(" ", len(s)) })
}

func hasEscapedQuestionMark(source, value string) bool {
	if !strings.Contains(source, `\?`) {
		return false
	}
	unescape := strings.NewReplacer(`\\`, `\`, `\?`, `?`, `\"`, `"`, `\'`, `'`, `\n`, "\n", `\t`, "\t", `\b`, "\b")
	return slices.ContainsFunc(commentOrString.FindAllString(source, -1), func(token string) bool {
		return strings.ContainsAny(token[:1], `"'`) && strings.Contains(strings.ReplaceAll(token, `\\`, ""), `\?`) &&
			strings.Trim(unescape.Replace(token), `"'`) == strings.Trim(value, `"'`)
	})
}

const foldingAdvice = "YAML joins the lines after > or without a block, so write the expression after |, " +
	"which keeps them apart"

func (in inspector) inspectText() {
	if strings.Contains(in.source, "//") {
		if lost := in.swallowedCode(in.source, in.format); lost != "" {
			in.warn("a // comment runs to the end of its line, and takes in `%.60s`; %s", lost, foldingAdvice)
		}
	}
	// Only a timestamp can be subtracted from a field without the checker's objecting.
	if strings.Contains(in.source, "-time") {
		if odd := oddFields(in.source); len(odd) > 0 {
			in.warn("%s", odd[0].advice())
		}
	}
}

// continuation matches where the next line of an expression may have begun, within a comment.
var continuation = regexp.MustCompile(`&&|\|\||\s(?:[-+*?]\s|[=!<>]=|[<>]\s|in\s|\.[a-z])`)

// swallowedCode returns the end of a comment that would be a valid continuation of the code before it. A comment with a
// line to itself was meant as it stands.
func (l *language) swallowedCode(source string, format Format) string {
	attempts := 8 // Each one checks the whole expression.
	for _, token := range commentOrString.FindAllStringIndex(source, -1) {
		before, comment := source[:token[0]], source[token[0]:token[1]]
		if comment[0] != '/' || strings.TrimSpace(before[strings.LastIndex(before, "\n")+1:]) == "" {
			continue
		}
		for _, next := range continuation.FindAllStringIndex(comment, attempts) {
			attempts--
			if _, err := l.check(before+source[token[0]+next[0]:], format, nil); err == nil {
				return strings.TrimSpace(comment[next[0]:])
			}
		}
	}
	return ""
}

// An oddField is a name after a dot that is no identifier, such as detail-type, @timestamp or 0.
type oddField struct {
	parent, name string
	from, to     int // of the name
	tested       bool
}

var (
	dottedPath = regexp.MustCompile(`(has\(\s*)?(?:\b[A-Za-z_]\w*|\])(?:\.\??[@$]?\w+(?:-\w+)*)+`)
	plainName  = regexp.MustCompile(`^\??[A-Za-z_]\w*$`)
	// subtracted matches what follows a hyphen that is a minus sign: a number, a call, or a field.
	subtracted = regexp.MustCompile(`^(?:\d+(?:[^\w-]|$)|\w+\(|(?:body|parent|event|events|vars|math)[.\[])`)
)

func oddFields(source string) (found []oddField) {
	code := codeOf(source)
	for _, match := range dottedPath.FindAllStringSubmatchIndex(code, maxWarnings*100) {
		start := max(match[0], match[3])
		for from := start + strings.Index(code[start:], ".") + 1; from < match[1]; {
			name, _, _ := strings.Cut(code[from:match[1]], ".")
			_, after, hyphenated := strings.Cut(name, "-")
			isMinus := hyphenated && (subtracted.MatchString(code[from+len(name)-len(after):]) ||
				strings.Contains(code, "("+after+",") || strings.Contains(code, " "+after+",")) // a loop's variable
			if isMinus {
				break
			}
			if !plainName.MatchString(name) || name == "in" {
				parent := strings.Replace(source[start:from-1], "]", "…]", 1)
				found = append(found, oddField{parent, name, from, from + len(name), match[3] >= 0})
			}
			from += len(name) + 1
		}
	}
	return found
}

func (f oddField) advice() string {
	name, optional := strings.CutPrefix(f.name, "?")
	key := fmt.Sprintf("%q", name)
	if strings.Trim(name, "0123456789") == "" {
		key = name
	}
	if optional {
		key = "?" + key
	}
	advice := fmt.Sprintf("%s cannot follow a dot", name)
	if strings.Contains(name, "-") {
		advice = fmt.Sprintf("the hyphen in %s is read as a minus sign", name)
	}
	advice += fmt.Sprintf("; write %s[%s]", f.parent, key)
	if f.tested {
		advice += fmt.Sprintf(", or %q in %s in place of has()", name, f.parent)
	}
	return advice
}

// unknownEscape matches a string up to an escape that only a regular expression has.
var unknownEscape = regexp.MustCompile(`^["'](?:[^\\]|\\[abfnrtv\\?"'xXuU0` + "`" + `])*(\\[^abfnrtv\\?"'xXuU0])`)

// withAdvice replaces the mistakes of an expression with their cause, or adds advice to them, where the text shows it.
func withAdvice(mistakes error, source string) error {
	if mistakes == nil || len(source) > maxSourceBytes {
		return mistakes
	}
	if odd := oddFields(source); len(odd) > 0 {
		line := strings.Count(source[:odd[0].from], "\n") + 1
		column := len([]rune(source[strings.LastIndex(source[:odd[0].from], "\n")+1 : odd[0].from]))
		return errors.Join(mistakeAt(common.NewLocation(line, column), odd[0].advice()))
	}
	first, _ := errors.AsType[*Mistake](mistakes)
	if first == nil || !strings.HasPrefix(first.Message, "syntax error") && !strings.Contains(first.Message, "escape") {
		return mistakes
	}
	if advice := syntaxAdvice(source); advice != "" {
		first.Message += "; " + advice
	}
	return mistakes
}

func syntaxAdvice(source string) string {
	tokens, code := commentOrString.FindAllString(source, -1), codeOf(source)
	for _, token := range tokens {
		if escape := unknownEscape.FindStringSubmatch(token); escape != nil {
			return fmt.Sprintf(`a string has no escape %s, so write a pattern as a raw string, as in r"%[1]s"`, escape[1])
		}
	}
	switch {
	case strings.ContainsAny(code, `"'`):
		return `if the string has " #" in it, YAML took the rest for a comment, so write the expression after |`
	case strings.Contains(code, "#") || strings.Contains(code, "/*"):
		return "a comment in an expression begins with //, and the expression must then be written after |"
	case slices.ContainsFunc(tokens, func(token string) bool { return token[0] == '/' }) &&
		!strings.Contains(strings.TrimSpace(source), "\n"):
		return "a // comment runs to the end of its line; " + foldingAdvice
	}
	return ""
}
