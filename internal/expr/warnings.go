package expr

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/internal/findings/fields"
)

// This file finds the parts of a valid expression that are unlikely to do what was meant.

// maxWarnings bounds what one [Vars] keeps.
const maxWarnings = 10

// A Warning says why an expression is probably wrong, and what to write instead.
type Warning struct{ Source, Message string }

// Watching is [Vars.Unused], for a result that also collects the warnings of the expressions compiled with it.
func (v *Vars) Watching() *Vars {
	watching := &Vars{watching: true}
	if v != nil {
		watching.shared = v.shared
	}
	return watching
}

// TakeWarnings returns what has been collected since [Vars.Watching], and collects no more.
func (v *Vars) TakeWarnings() []Warning {
	v.mutex.Lock()
	defer v.mutex.Unlock()
	warnings := v.warnings
	v.watching, v.warnings = false, nil
	return warnings
}

func (v *Vars) isWatching() bool {
	if v == nil {
		return false
	}
	v.mutex.Lock()
	defer v.mutex.Unlock()
	return v.watching
}

// An inspector looks over an expression that has compiled.
type inspector struct {
	*compiler
	source string
	format Format
}

func (c *compiler) noteWarnings(source string, format Format) {
	if !c.vars.isWatching() {
		return
	}
	in := inspector{c, source, format}
	in.inspectText()
	ast.PreOrderVisit(c.tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		if e.Kind() == ast.CallKind {
			in.inspectCall(e.AsCall())
		}
	}))
}

func (in inspector) warn(format string, args ...any) {
	warning, v := Warning{in.source, fmt.Sprintf(format, args...)}, in.vars
	v.mutex.Lock()
	defer v.mutex.Unlock()
	if len(v.warnings) < maxWarnings && !slices.Contains(v.warnings, warning) {
		v.warnings = append(v.warnings, warning)
	}
}

func (in inspector) inspectCall(call ast.CallExpr) {
	name, args := call.FunctionName(), call.Args()
	_, hasPattern := usesPattern[name]
	switch {
	case name == operators.NotEquals:
		in.inspectDifference(args[0], args[1])
	case name == operators.Equals:
		in.inspectSameness(args[0], args[1])
	case name == operators.LogicalNot && args[0].Kind() == ast.CallKind:
		if inner := args[0].AsCall(); inner.FunctionName() == operators.Equals || inner.FunctionName() == operators.In {
			in.inspectNegation(inner)
		}
	case hasPattern:
		if call.IsMemberFunction() {
			args = append([]ast.Expr{call.Target()}, args...)
		}
		in.inspectPattern(args[1])
		if len(args) > 2 {
			in.inspectReplacement(args[2])
		}
	case strings.HasPrefix(name, "get") && len(args) == 1:
		in.inspectZone(name, args[0])
	}
}

// constantText returns a string that is written out, or is a var.
func (in inspector) constantText(e ast.Expr) (string, bool) {
	value := in.varValue(e)
	if e.Kind() == ast.LiteralKind {
		value = e.AsLiteral()
	}
	text, ok := value.(types.String)
	return string(text), ok
}

// nullable returns the name of a JSON field whose null would count as missing, and that the expression does not
// compare with null. For anything else it returns "".
func (in inspector) nullable(e ast.Expr) string {
	if !in.nullIsMissing(needed) || !isDynamic(in.typeOf(e)) {
		return ""
	}
	name := in.fieldName(e)
	if name == "" || !strings.Contains(in.source, "null") {
		return name
	}
	ast.PreOrderVisit(in.tree.Expr(), ast.NewExprVisitor(func(other ast.Expr) {
		if args := other.AsCall().Args(); len(args) == 2 && slices.ContainsFunc(args, isNullLiteral) &&
			(in.fieldName(args[0]) == name || in.fieldName(args[1]) == name) {
			name = ""
		}
	}))
	return name
}

func (in inspector) fieldName(e ast.Expr) string {
	root, steps := in.stepsOf(e)
	if len(steps) == 0 || root == varsName {
		return ""
	}
	return string(fields.PathName(root, steps))
}

var (
	// earlierValue matches the names that change capture and webhooks give to a row as it was.
	earlierValue = regexp.MustCompile(`[."_](?:(?:before|old|prev|previous)(?:[._"A-Z]|$)|Old[A-Z])|BeforeChange`)
	lastStepText = regexp.MustCompile(`(\.)\w+$|(\[)(?:"(?:[^"\\]|\\.)*"|\d+)\]$`)
)

// asOptional turns body.a into body.?a.
func asOptional(field string) string {
	at := lastStepText.FindStringIndex(field)[0] + 1
	return field[:at] + "?" + field[at:]
}

func (in inspector) inspectDifference(left, right ast.Expr) {
	// Comparing with a constant is by far the commonest, and is decided without naming anything.
	if left.Kind() == ast.LiteralKind {
		left, right = right, left
	}
	if right.Kind() == ast.LiteralKind || in.varValue(right) != nil {
		if !in.isNullConstant(right) {
			in.inspectEarlierValue(left)
		}
		return
	}
	if a, b := in.nullable(left), in.nullable(right); a != "" && b != "" {
		in.warn("%s and %s do not count as different if one is null or missing, so a change to or from null does not "+
			"match; write %s != %s", a, b, asOptional(a), asOptional(b))
	}
}

func (in inspector) inspectNegation(inner ast.CallExpr) {
	left, right := inner.Args()[0], inner.Args()[1]
	if inner.FunctionName() == operators.Equals {
		in.inspectDifference(left, right)
	} else if !slices.ContainsFunc(right.AsList().Elements(), isNullLiteral) {
		in.inspectEarlierValue(left)
	}
}

// inspectEarlierValue is for a field that is tested for not being some value.
func (in inspector) inspectEarlierValue(e ast.Expr) {
	if name := in.nullable(e); mayBeEarlier(name) {
		in.warn("a test that %[1]s is not some value does not match if it is null, so a change from null is missed; "+
			"write (%[1]s == null || …) around the test", name)
	}
}

func mayBeEarlier(name string) bool {
	hasWord := func(word string) bool { return strings.Contains(name, word) }
	return slices.ContainsFunc([]string{"efore", "old", "Old", "prev"}, hasWord) && earlierValue.MatchString(name)
}

func (in inspector) inspectSameness(left, right ast.Expr) {
	if left.Kind() == ast.LiteralKind || right.Kind() == ast.LiteralKind {
		return
	}
	if a, b := in.nullable(left), in.nullable(right); a != "" && b != "" && mayBeEarlier(a) != mayBeEarlier(b) {
		in.warn("%s and %s do not count as equal if both are null; write %s == %s", a, b, asOptional(a), asOptional(b))
	}
}

var writtenBackspace = regexp.MustCompile(`\\(?:010|[xX]08|u0008)`)

// inspectPattern goes through the pieces that a pattern is joined from.
func (in inspector) inspectPattern(e ast.Expr) {
	if e.AsCall().FunctionName() == operators.Add {
		in.inspectPattern(e.AsCall().Args()[0])
		in.inspectPattern(e.AsCall().Args()[1])
	}
	text, _ := in.constantText(e)
	if strings.Contains(text, "\b") && !writtenBackspace.MatchString(in.source) {
		in.warn(`the pattern %q has a backspace, which is what \b means in a string and in YAML's double quotes; for a `+
			`word boundary write a raw string, as in r"\bword\b"`, text)
	}
	if strings.Contains(text, "?") && e.Kind() == ast.LiteralKind && hasEscapedQuestionMark(in.source, text) {
		in.warn(`\? in a string is a plain ?, which in the pattern %q makes what precedes it optional; for a question `+
			`mark write a raw string, as in r"\?"`, text)
	}
}

var dollarGroup = regexp.MustCompile(`\$\{?([1-9])\b`)

func (in inspector) inspectReplacement(e ast.Expr) {
	text, _ := in.constantText(e)
	if group := dollarGroup.FindStringSubmatch(text); group != nil && !strings.Contains(text, `\`) {
		in.warn(`$%[1]s in a replacement is plain text; for what a group matched write r"\%[1]s"`, group[1])
	}
}

// zoneIsKnown saves reading a zone's file for each trigger.
var zoneIsKnown cache[*bool]

func (in inspector) inspectZone(function string, e ast.Expr) {
	zone, isConstant := in.constantText(e)
	if !isConstant {
		return
	}
	known := zoneIsKnown.get([]byte(zone))
	if known == nil {
		result := in.function(function, "").binary(types.Timestamp{Time: time.Unix(0, 0)}, types.String(zone))
		known = zoneIsKnown.share([]byte(zone), new(!failed(result)))
	}
	if !*known {
		in.warn(`unknown time zone %q, so this fails whenever it is evaluated; write a name such as "Europe/Lisbon" or `+
			`"UTC", or an offset such as "+01:00"`, zone)
	}
}
