package expr_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
)

// A templates maps a symbol to what it may stand for. The first choice of each leads back to no symbol that encloses
// it.
type templates map[rune][]string

// The symbols are Greek, and so appear in no expression. Conditions: α a condition, τ a term, φ a field, σ a subject,
// κ any constant, ν a number, ξ a string, ρ a relation, π a pattern, λ a list, and ε the test of the element i.
// Bodies: β a body, ω a value, and ψ the content of a string.
var routingGrammar = templates{
	'α': {
		"τ", "τ", "τ", "τ", "(α && α)", "(α && α)", "(α || α)", "!(α)", "(α ? α : α)", "((α) == false)", "(α && α && α)",
	},
	'τ': {
		"σ == κ", "κ == σ", "σ != κ", "σ ρ ν", "ν ρ σ", "σ ρ ξ", "σ in λ", "!(σ in λ)", "φ", "vars.off", "true",
		"(body.a ρ ν && body.a ρ ν)", "(body.a ρ ξ && ξ ρ body.a)", "σ in vars.tiers",
		"σ.startsWith(ξ)", "σ.endsWith(ξ)", "σ.contains(ξ)", `σ.matches(r"ππ")`, `σ.matches(r"πππ")`,
		`φ.matches(r"(?i)ππ")`, `φ.matches(r"^ππ$")`, `timestamp(φ) ρ timestamp("2026-01-01T00:00:00Z")`,
		`time ρ timestamp("2026-01-01T00:00:00Z")`, `duration(φ) ρ duration("7s")`, "has(body.a)", "has(body.a.b)",
		"has(body.?a.b)", "has(headers.h)", `"h" in headers`, "body.?a.hasValue()", "κ in φ", "κ in body.?a.orValue({})",
		"sets.intersects(φ, λ)", "sets.intersects(λ, φ)", "sets.contains(φ, λ)", "sets.contains(λ, φ)", "φ.hasAny(λ)",
		"sets.equivalent(φ, λ)", "φ.hasAll(λ)", "φ.hasExactly(λ)", "φ.exists(i, ε)", "φ.exists(i, ε)", "φ.all(i, ε)",
		"φ.exists(n, i, ε)", "φ.exists_one(i, ε)", "size(φ.filter(i, ε)) ρ ν", "body.?a.orValue([]).exists(i, ε)",
		"λ.exists(c, σ == c)", "λ.all(c, σ != c)", "λ.exists(c, σ.contains(c))", `["a+", "("].exists(c, φ.matches(c))`,
		"body.a == body.b", "body.a / body.b > 1", "lists.range(200).size() > size(φ)",
	},
	'ε': {
		"i == κ", "i.b == κ", "i != κ", "i ρ ν", "(i.b ρ ν && i.b ρ ν)", "i", "i.b", "has(i.b)", "i in λ", "κ in i.b",
		"i.endsWith(ξ)", "i.lowerAscii() == ξ", `i.matches(r"ππ")`, "i.?b.orValue(κ) == κ", "i[0] == κ", "i.b + 1 ρ ν",
		"size(i) ρ ν", "i.b.exists(i, ε)", "i.exists(j, j == κ || i[0] == κ)", "(ε && ε)", "(ε || ε)", "!(ε)", "false",
		"(ε && body.b == κ)", "(ε ? ε : false)",
	},
	'φ': {"body.a", "body.a", "body.a", "body.b", `body["b"]`, "body.a.b", "body.a[0]", "body", "parent.a"},
	'σ': {
		"φ", "φ", "φ", "φ", "φ", "φ", "key", "headers.h", "id", "φ.lowerAscii()", "φ.upperAscii()", "key.lowerAscii()",
		"body.?a.orValue(κ)", "body.?a.?b.orValue(κ)", "body.?a.b.orValue(κ)", "body.a[?0].orValue(κ)", "dyn(key)",
		`headers[?"h"].orValue(ξ)`, "body.?a.orValue(ξ).lowerAscii()", "φ.trim()", "size(φ)", "(φ % 2)", "(φ * ν)",
		"(size(φ) / 2)", "(size(φ) / vars.two)", "string(φ)", "double(φ)", "φ.split(ξ)[0]", "vars.tiers[φ]", "(φ + ξ)",
		"json.parse(φ).orValue(κ)", `regex.extract(φ, "a(.)").orValue(ξ)`,
	},
	'κ': {"ξ", "ξ", "ξ", "ν", "ν", "true", "false", "null", "[7]", "[]", `{"b": 7}`, `b"a"`},
	'λ': {"[κ, κ]", "[ξ]", "[ν, ν]", "[]", "vars.long", "vars.short", "[dyn(κ), κ, κ]"},
	'ν': {
		"7", "7.0", "7u", "0", "1", "-0.0", "0.5", "-7", "9007199254740992", "9007199254740993", "9007199254740992.0",
		"18446744073709551615u", "18446744073709551616.0", "-9223372036854775808", `double("inf")`, `double("nan")`,
	},
	'ξ': {`"a"`, `"a"`, `"ab"`, `"b"`, `"A"`, `""`, `"7"`, `"true"`, `"é"`, `"k"`, `"\ufffd"`, `"\xff"`},
	'ρ': {"<", "<=", ">", ">=", "=="},
	'π': {
		"a", "a", "b", "ab", "é", "k", "7", "^", "$", ".", ".*", `\b`, `\d`, "[ab]", "[^a]", "[Aa]", `\x{fffd}`, "(?m:^)",
		"(π|π)", "(ππ|π)", "(π)?", "(π)*", "(π)+", "(π){2}", "(π){0,1}", "(?i:π)", "(?:ππ)",
	},
	'β': {`{"a":ω,"b":ω}`, `{"a":ω,"b":ω}`, `{"a":[ω,ω],"b":ω}`, `{"b" : ω}`, `{"a":ω,"\u0061":ω}`, "ω", `{"a":`},
	'ω': {
		`"ψ"`, `"ψ"`, `"ψψ"`, `"ψψψ"`, "7", "70e-1", "0", "-0", "1", "0.5", "-7", "6.999999999999999", "true", "false",
		"null", "1e999", "9007199254740992", "9007199254740993", "9007199254740993.0", "18446744073709551615",
		"18446744073709551616", "-9223372036854775809", "[]", "[ω]", "[ω, ω]", `{"b":ω}`, `{"a":ω}`, `[{"b":ω},{"b":ω}]`,
		`"2026-01-01T01:00:00+01:00"`, `"2026-01-01T00:00:00.000000001Z"`, `"2025-12-31 23:59:59"`, `"7s"`, `"8s"`,
	},
	'ψ': {"a", "a", "b", "ab", "A", "", " ", "7", "true", "é", "É", `\u00e9`, `\ud800`, "ÿ", "K", `\u212a`, `\n`},
}

func (g templates) expand(r *rand.Rand, text string, depth int) string {
	var out strings.Builder
	for _, c := range text {
		switch choices := g[c]; {
		case choices == nil:
			out.WriteRune(c)
		case c == 'τ': // however deep a term lies, it may have patterns and loops of some depth
			out.WriteString(g.expand(r, choices[r.IntN(len(choices))], 1+r.IntN(3)))
		case depth <= 0 && strings.ContainsRune("αεπω", c):
			out.WriteString(g.expand(r, choices[0], depth))
		default:
			out.WriteString(g.expand(r, choices[r.IntN(len(choices))], depth-1))
		}
	}
	return out.String()
}

func randomMessage(r *rand.Rand, format expr.Format) *producer.Message {
	binary := func() []byte {
		choices := []string{"a", "ab", "A", "", "7", "é", "\xff", "\xffnull", "\xfftrue", "a\xfe", "\xc3"}
		return []byte(choices[r.IntN(len(choices))])
	}
	m := &producer.Message{ID: string(binary()), Key: binary(), Time: time.Unix(1767225600, r.Int64N(3)-1)}
	for range r.IntN(3) {
		m.Headers = append(m.Headers, producer.Header{Name: "h", Value: binary()})
	}
	switch {
	case r.IntN(20) == 0:
	case format == expr.JSON:
		m.Body = []byte(routingGrammar.expand(r, "β", 4))
	default:
		m.Body = binary()
	}
	if r.IntN(3) == 0 {
		m.Parent = randomMessage(r, format)
	}
	return m
}

// A comparison counts the outcomes that it has seen, to show that it was worth making.
type comparison struct{ fired, rejected, spared int }

// run fails if the index leaves out a condition that matches a message, or is an error for it.
func (c *comparison) run(t *testing.T, r *rand.Rand, format expr.Format, sources []string, all []*producer.Message) {
	t.Helper()
	vars := routingVars(t)
	var conditions []*expr.Condition
	var entries []route.Entry
	var described []string
	for _, source := range sources {
		compiled, err := expr.CompileCondition(source, vars)
		if err != nil {
			continue // the grammar does not know types
		}
		steps := []int{0, 0, 0, 0, 0, 1, 15, 40, 150}[r.IntN(9)]
		compiled.LimitSteps(steps)
		entries = append(entries, route.Entry{ID: len(conditions), Route: compiled.Route(format)})
		conditions, described = append(conditions, compiled), append(described, fmt.Sprint(source, " in ", steps, " steps"))
	}
	table := new(route.Table).With(entries, nil)
	var matcher route.Matcher
	for _, m := range all {
		candidates, err := matcher.Match(nil, table, route.Input{Message: m})
		if err != nil {
			t.Fatal(err)
		}
		for id, condition := range conditions {
			want := fmt.Sprint(condition.Matches(expr.Input{Message: m, Format: format}))
			got := "false <nil>"
			if slices.Contains(candidates, id) {
				got = fmt.Sprint(condition.Matches(expr.Input{Message: m, Format: format}))
			} else {
				c.spared++
			}
			switch {
			case got != want:
				t.Fatalf("%s\nformat %d, body %q, key %q, ID %q, headers %q, parent %v:\nrouted %s, unrouted %s",
					described[id], format, m.Body, m.Key, m.ID, m.Headers, m.Parent, got, want)
			case entries[id].Route.Everything():
			case got == "true <nil>":
				c.fired++
			case got != "false <nil>":
				c.rejected++
			}
		}
	}
}

func (c *comparison) runRandom(t *testing.T, seed uint64, source string, body []byte) {
	t.Helper()
	r := rand.New(rand.NewPCG(seed, 0))
	format := []expr.Format{expr.JSON, expr.JSON, expr.JSON, expr.JSON, expr.JSON, expr.Text, expr.Bytes}[seed%7]
	sources, messages := []string{source}, []*producer.Message{{Body: body, Key: body}}
	for range 50 {
		sources = append(sources, routingGrammar.expand(r, "α", r.IntN(4)))
		messages = append(messages, randomMessage(r, format))
	}
	c.run(t, r, format, sources, messages)
}

func TestRoutedAndUnroutedGiveTheSameMatchesAndErrors(t *testing.T) {
	t.Parallel()
	var total comparison
	for seed := range uint64(56) {
		total.runRandom(t, seed, "", nil)
	}
	if min(total.fired, total.rejected, total.spared) < 3000 {
		t.Errorf("too few cases of some kind: %+v", total)
	}
}

func FuzzRoutedAndUnroutedGiveTheSameMatchesAndErrors(f *testing.F) {
	for seed, shape := range ordinaryShapes {
		f.Add(uint64(seed), numbered(shape, 7), []byte(ordinaryBody))
	}
	f.Fuzz(func(t *testing.T, seed uint64, source string, body []byte) {
		new(comparison).runRandom(t, seed, source, body)
	})
}
