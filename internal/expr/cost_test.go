package expr_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/expr"
)

// chain binds v1 to link(v0), v2 to link(v1) and so on, where each $ in link and last is the latest variable.
func chain(first, link string, links int, last string) string {
	source := "cel.bind(v0, " + first + ", "
	for i := range links {
		source += fmt.Sprintf("cel.bind(v%d, %s, ", i+1, strings.ReplaceAll(link, "$", fmt.Sprint("v", i)))
	}
	return source + strings.ReplaceAll(last, "$", fmt.Sprint("v", links)) + strings.Repeat(")", links+1)
}

func bulkyBody() expr.Input {
	return input(fmt.Sprintf(`{"n":1000000000, "t":"b", "s":%q, "xs":[%s0], "zone":"Europe/Berlin"}`,
		strings.Repeat("a", 50_000), strings.Repeat("1,", 10_000)))
}

// Unbounded, each of these would take minutes or gigabytes.
func TestAnEvaluationIsBounded(t *testing.T) {
	t.Parallel()
	shared := func(last string) string { return chain("body.n", "dyn([$, $])", 50, last) }
	for name, source := range map[string]string{
		"nested loops":        `body.xs.map(a, body.xs.exists(b, body.xs.exists(c, c in body.xs && c < 0)))`,
		"doubled text":        chain("body.s", "$ + $", 50, "$"),
		"doubled list":        chain("body.xs", "$ + $", 50, "$"),
		"shared, written":     shared("$"),
		"shared, compared":    shared("$ == $"),
		"shared, sought":      shared("$ in [$]"),
		"shared, as a key":    shared("{$: 1}.size()"),
		"shared, encoded":     shared("json.encode($).size()"),
		"shared, flattened":   shared("$.flatten(60).size()"),
		"repeated field":      `body.xs.map(x, body.s)`,
		"replace":             `body.s.replace("", body.s)`,
		"join":                `body.s.split("").join(body.s)`,
		"indexOf":             `body.xs.map(x, body.s.indexOf(body.s.substring(25000) + "b"))`,
		"range":               `lists.range(body.n)`,
		"distinct":            `lists.range(body.n / 20000).distinct()`,
		"sets":                `sets.intersects(lists.range(body.n / 20000), body.xs.map(x, -1))`,
		"wide pattern":        `body.s.matches("` + strings.Repeat("(?:a?){900}", 10) + `b")`,
		"computed pattern":    `body.xs.map(x, body.t.matches("(?i)[B-\\x{1e942}]" + body.t))`,
		"pattern that reruns": `regex.extractAll(body.s, "^a|a*b|a")`,
		"pattern's groups":    `regex.replace(body.s, "a+", body.s.replace("a", "\\0"))`,
		"pattern's matches":   `regex.replace(body.s, "", body.s)`,
	} {
		t.Run(name, func(t *testing.T) {
			got := output(t, source, bulkyBody().WithSteps(300_000))
			if !strings.HasPrefix(got, "the expression needs more work") {
				t.Errorf("got %.200s", got)
			}
		})
	}
}

func TestCompilingIsBounded(t *testing.T) {
	t.Parallel()
	const constants, types = "need too much work or memory", "nest too deeply"
	for source, want := range map[string]string{
		"[" + strings.Repeat("lists.range(400000), ", 1000) + "]":           constants,
		`"aaaaaaaaaa"` + strings.Repeat(`.replace("a", "aaaaaaaaaa")`, 12):  constants,
		`key.matches("(?i)` + strings.Repeat(`[B-\\x{1e942}]`, 5000) + `")`: constants,
		`key.matches("` + strings.Repeat(`a{1000}`, 2000) + `")`:            constants,
		chain("{1: 1}", "{$: $}", 40, "$"):                                  types,
		chain("{1: 1}", "true ? null : optional.of({$: $})", 40, "$"):       types,
		"[1]" + strings.Repeat(".map(x, {x: x})", 40):                       types,
		"[1]" + strings.Repeat(".map(x, true, {x: x})", 40):                 types,
		"{1: 1}" + strings.Repeat(".transformMap(k, v, {v: v})", 40):        types,
		chain("{}", "{}", 40, "[v0[v1], v1]"):                               types,
		strings.Repeat("[", 200) + strings.Repeat("]", 200):                 types,
	} {
		if _, err := expr.CompileValue(source, nil); err == nil || strings.Count(err.Error(), want) != 1 {
			t.Errorf("%.80s: got %.300v, want %q once", source, err, want)
		}
	}
}

func TestOrdinaryWorkOnALargeBodyIsAfforded(t *testing.T) {
	t.Parallel()
	in := input(fmt.Sprintf(`{"text":%q, "allowed":{"a":1}, "items":[%s{"sku":"b","price":9,"tags":["x"]}]}`,
		strings.Repeat("some  words ", 10_000), strings.Repeat(`{"sku":"a","price":2,"tags":[]},`, 10_000)))
	for _, source := range []string{
		`body.items.exists(i, i.price * 2 > 10 && size(body.items) > 1 && !body.text.startsWith(i.sku))`,
		`body.items.filter(i, i.sku in body.allowed).map(i, {"s": i.sku, "p": i.price}).map(o, o.p).sort()[0] == 2`,
		`body.?items.orValue([]).exists(i, (has(i.tags) ? i.tags : []).exists(t, i.?none.orValue({}).all(k, k == t)))`,
		`body.items.transformMap(i, v, v.price).size() == body.items.transformMapEntry(i, v, {string(i): 1}).size()`,
		`regex.replace(body.text, "\\s+", " ").size() == 110000`,
		`!body.text.matches("(?i)\\b(error|fatal|panic|[à-ÿ]+-\\pL)\\b")`,
		`regex.extractAll("a.b a.b", "\\Qa.b").size() == 2`,
	} {
		if got := verdict(t, source, in); got != "true" {
			t.Errorf("%s: %s", source, got)
		}
	}
}

// A route would keep these messages from the trigger, so its other terms must not reject them.
func TestRunningOutLeavesARoutedTermInCharge(t *testing.T) {
	t.Parallel()
	const costly = `lists.range(body.n).size() > 0 && `
	for _, term := range []string{`body.t == "a"`, `body.t == 1`, `body.n in [1, "a"]`, `body.none.startsWith("a")`} {
		if got := verdict(t, costly+term, bulkyBody()); got != "false" {
			t.Errorf("%s: %s", term, got)
		}
	}
	if got := verdict(t, costly+`body.t == "b"`, bulkyBody()); !strings.Contains(got, "more work or memory") {
		t.Errorf("a message within the route: %s", got)
	}
}

func TestTheTermsOfAnExplanationShareTheirSteps(t *testing.T) {
	t.Parallel()
	// Each is false, at a fifth of the steps of one evaluation.
	selection := &expr.Selection{When: strings.Repeat(`body.xs.map(x, body.s.contains("b")).size() < 0 && `, 40) + "true"}
	body := fmt.Sprintf(`{"s":%q,"xs":[%s0]}`, strings.Repeat("a", 64_000), strings.Repeat("0,", 999))
	reasons := selection.Explain(input(body))
	if len(reasons) != 40 || reasons[0].Failure != "" || !strings.Contains(reasons[39].Failure, "more work") {
		t.Errorf("got %d reasons, from %v to %v", len(reasons), reasons[0], reasons[len(reasons)-1])
	}
}

func TestAnExplanationRespellsNoSecret(t *testing.T) {
	t.Parallel()
	for secret, when := range map[string]string{
		`['hush','hush2']`:             `body.n == 7 && body.s in ['hush','hush2']`,
		`body.s=="hush" || body.n==-1`: `body.s=="hush" || body.n==-1`,
		`hush`:                         `(body.s + "hush").upperAscii() == "x"`,
	} {
		selection := &expr.Selection{When: when, Redact: strings.NewReplacer(secret, "${SECRET}").Replace}
		got := fmt.Sprint(selection.Explain(input(sample)))
		if strings.Contains(strings.ToLower(got), "hush") || !strings.Contains(got, "${SECRET}") {
			t.Errorf("%s: %s", when, got)
		}
	}
}

func TestALongErrorEndsInNoPartOfASecret(t *testing.T) {
	t.Parallel()
	for padding := 450; padding < 500; padding++ {
		got := output(t, `timestamp(body + "hush-hush")`, input(`"`+strings.Repeat("a", padding)+`"`))
		if strings.Contains(got, "hush") != strings.Contains(got, "hush-hush") {
			t.Fatalf("got %s", got)
		}
	}
}

func TestAQuickEvaluationGivesTheSameResultOrNone(t *testing.T) {
	t.Parallel()
	const costly = `body.xs.exists(x, x == 0)`
	for _, c := range []struct {
		source   string
		maxSteps int
		quick    bool
	}{
		{source: `body.t == "b"`, quick: true},
		{source: `body.t > 1`, quick: true},
		{source: costly},
		{source: costly + ` || body.absent`},
		{source: costly, maxSteps: 100, quick: true},
		{source: costly, maxSteps: 11_000},
	} {
		condition, err := expr.CompileCondition(c.source, nil)
		if err != nil {
			t.Fatal(err)
		}
		condition.LimitSteps(c.maxSteps)
		in := bulkyBody()
		want := fmt.Sprint(condition.Matches(in))
		if !c.quick {
			want = fmt.Sprint(false, expr.ErrNotQuick)
		}
		in.Quick = true
		if got := fmt.Sprint(condition.Matches(in)); got != want {
			t.Errorf("%s with %d steps: got %s, want %s", c.source, c.maxSteps, got, want)
		}
	}
}

func TestUnescapingALargeStringIsNotQuickAlthoughItIsFree(t *testing.T) {
	t.Parallel()
	in := input(`{"plain":"` + strings.Repeat("ab", 200_000) + `","escaped":"` + strings.Repeat(`a\n`, 200_000) + `"}`)
	for _, test := range []string{` != "x"`, `.startsWith("a")`, ` > "A" && size([body.plain == "x"]) == 1`} {
		for field, want := range map[string]error{"body.plain": nil, "body.escaped": expr.ErrNotQuick} {
			condition, err := expr.CompileCondition(field+test, nil)
			if err != nil {
				t.Fatal(err)
			}
			in.Quick = false
			if matches, err := condition.Matches(in); !matches || err != nil {
				t.Errorf("%s%s gives %v and %v", field, test, matches, err)
			}
			in.Quick = true
			if _, err := condition.Matches(in); !errors.Is(err, want) {
				t.Errorf("quickly, %s%s gives the error %v, want %v", field, test, err, want)
			}
		}
	}
}
