package expr_test

import (
	"encoding/json"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/route"
)

func routingVars(tb testing.TB) *expr.Vars {
	tb.Helper()
	vars, err := expr.NewVars(map[string]json.RawMessage{
		"long":  []byte(`["a","ab",7,0.5,"é","c","d","e","f","g","h","i","j","k","l","m","n","o"]`),
		"short": []byte(`["a","é"]`), "tiers": []byte(`{"a":"gold","ab":7}`), "two": []byte(`2`), "off": []byte(`false`),
	})
	if err != nil {
		tb.Fatal(err)
	}
	return vars
}

func condition(tb testing.TB, source string, vars *expr.Vars) *expr.Condition {
	tb.Helper()
	c, err := expr.CompileCondition(source, vars)
	if err != nil {
		tb.Fatalf("%s: %v", source, err)
	}
	return c
}

// Each route must hold the first body, which matches, and spare the second, which comes close.
func TestWhatEachFormIsRoutedBy(t *testing.T) {
	t.Parallel()
	vars := routingVars(t)
	for _, c := range [][4]string{
		{`body.a >= 10 && body.b == 1 && 20 > body.a`, "body.b", `{"a":10,"b":1}`, `{"a":20,"b":1}`},
		{`!(body.a <= 10 || body.a > 20.5)`, "body.a", `{"a":20.5}`, `{"a":10}`},
		{`body.a > 18446744073709551614u`, "body.a", `{"a":18446744073709551615}`, `{"a":1e19}`},
		{`body.a == 9007199254740993`, "body.a", `{"a":9007199254740993}`, `{"a":9007199254740992}`},
		{`body.a > "b" && body.a <= "é"`, "body.a", `{"a":"é"}`, `{"a":"b"}`},
		{`timestamp(body.a) > timestamp("2026-01-01T00:00:00Z")`, "timestamp(body.a)",
			`{"a":"2026-01-01T00:00:00-01:00"}`, `{"a":"2026-01-01T00:00:00+01:00"}`},
		{`duration(body.a) > duration("1m")`, "duration(body.a)", `{"a":"61s"}`, `{"a":"59s"}`},
		{`body.a.endsWith(".csv")`, "body.a", `{"a":"x.csv"}`, `{"a":"x.csv.gz"}`},
		{`body.a.contains("é/") == true`, "body.a", `{"a":"/\u00e9/"}`, `{"a":"/e/"}`},
		{`body.a.lowerAscii() == "ké"`, "body.a.lowerAscii()", `{"a":"Ké"}`, `{"a":"KÉ"}`},
		{`body.a.upperAscii().startsWith("AB")`, "body.a.upperAscii()", `{"a":"abc"}`, `{"a":"b"}`},
		{`body.a.trim() in vars.long`, "trim(body.a)", `{"a":" ab "}`, `{"a":"z"}`},
		{`body.a.split("/")[1] == "x"`, "split(body.a, …)[1]", `{"a":"a/x"}`, `{"a":"x/a"}`},
		{`body.a % 100 == 0`, "body.a % 100", `{"a":300}`, `{"a":301}`},
		{`size(body.a) > 1`, "size(body.a)", `{"a":[1,2]}`, `{"a":[1]}`},
		{`vars.tiers[body.a] == "gold"`, "…[body.a]", `{"a":"a"}`, `{"a":"ab"}`},
		{`body.a`, "body.a", `{"a":true}`, `{"a":false}`},
		{`!body.a`, "body.a", `{"a":false}`, `{"a":true}`},
		{`has(body.a.b)`, "has(body.a.b)", `{"a":{"b":null}}`, `{"a":{}}`},
		{`!has(body.a)`, "has(body.a)", `{}`, `{"a":1}`},
		{`body.?a.hasValue()`, "hasValue(body.a)", `{"a":1}`, `{"a":null}`},
		{`body.a != "x"`, "body.a", `{"a":1}`, `{"a":"x"}`},
		{`!(body.a in ["x", 7])`, "body.a", `{"a":"7"}`, `{"a":7.0}`},
		{`body.?a.?b.orValue("x") == "x"`, "body.a.b", `{"a":null}`, `{"a":{"b":"y"}}`},
		{`has(body.a) ? body.a > 1 : body.b > 1`, "has(body.a)", `{"b":2}`, `{"a":1,"b":2}`},
		{`"x" in body.a`, "body.a[*]", `{"a":[1,"x"]}`, `{"a":["y"]}`},
		{`"x" in body.?a.orValue({})`, "body.a[*]", `{"a":{"x":1}}`, `{"a":{"y":"x"}}`},
		{`sets.intersects(["x", 7], body.a)`, "body.a[*]", `{"a":[7.0]}`, `{"a":[]}`},
		{`body.a.hasAll(["x", "y"])`, "body.a[*]", `{"a":["y","x"]}`, `{"a":["x"]}`},
		{`body.a.exists(i, i.b.c == "x")`, "body.a[*].b.c", `{"a":[{},{"b":{"c":"x"}}]}`, `{"a":[{"b":"x"}]}`},
		{`body.a.exists(i, i > 1 && i < 3)`, "body.a[*]", `{"a":[2]}`, `{"a":[1,3]}`},
		{`body.a.exists(i, i.b.exists(j, j.endsWith("x")))`, "body.a[*].b[*]", `{"a":[{"b":["ax"]}]}`,
			`{"a":[{"b":["xa"]}]}`},
		{`body.a.exists(i, i.n * i.m > 5)`, "body.a[*].n * body.a[*].m", `{"a":[{"n":2,"m":3}]}`, `{"a":[{"n":1,"m":3}]}`},
		{`body.a.exists_one(i, i == 1)`, "body.a[*]", `{"a":[1]}`, `{"a":[2]}`},
		{`body.a.filter(i, i == 1).size() >= 1`, "body.a[*]", `{"a":[1]}`, `{"a":[2]}`},
		{`!body.a.all(i, i < 5)`, "body.a[*]", `{"a":[1,5]}`, `{"a":[4]}`},
		{`vars.short.exists(p, body.a.startsWith(p))`, "body.a", `{"a":"éa"}`, `{"a":"ba"}`},
		{`body.a.matches("^logs/.*/errors\\.json$")`, "body.a", `{"a":"logs/a/errors.json"}`, `{"a":"logs/a/b.json"}`},
		{`body.a.matches("^(created|updated?)$")`, "body.a", `{"a":"update"}`, `{"a":"created!"}`},
		{`body.a.matches("(?i)\\b(kill|panic)\\d+")`, "body.a", `{"a":"a\u212aILL1"}`, `{"a":"kil1"}`},
		{`body.a.matches("x+y|^z")`, "body.a", `{"a":"xxy"}`, `{"a":"az"}`},
		{`body.a == 1 || "x-none" in headers`, `body.a has(headers["x-none"])`, `{"a":1}`, `{}`},
		{`body.a == 1 || time.getHours() > 3`, "body.a getHours(time)", `{"a":1}`, `{}`},
		{`body.a == 1 || vars.off`, "body.a", `{"a":1}`, `{}`},
	} {
		source, by, matching, other := c[0], c[1], input(c[2]), input(c[3])
		compiled := condition(t, source, vars)
		index := route.NewIndex([]route.Route{compiled.Route(expr.JSON)})
		if got := strings.Join(index.Selectors(0), " "); got != by {
			t.Errorf("%s is routed by %q, want %q", source, got, by)
		}
		matches, err := compiled.Matches(matching)
		held, _ := index.Match(nil, matching.Message)
		spared, _ := index.Match(nil, other.Message)
		if !matches || len(held) != 1 || len(spared) != 0 {
			t.Errorf("%s: %t, %v; the route gives %v and then %v", source, matches, err, held, spared)
		}
	}
}

func TestWhyAConditionIsNotRouted(t *testing.T) {
	t.Parallel()
	for source, want := range map[string]string{
		``:                                    "it has no condition",
		`true`:                                "true is always true",
		`body.a == 1`:                         "",
		`body.a==body.b && body.c>body.d`:     "body.a == body.b does not compare one field, or a function of one, with",
		`body.a == 1 || body.b.matches(".+")`: `body.b.matches(".+") has no literal text`,
		`body.a == 1 || stream == "s"`:        "(an || is routed only if all its terms are)",
		`!body.a.contains("hush")`:            `!body.a.contains("${SECRET}") says what a field lacks`,
		`cel.bind(x, body.a, x == 1)`:         "uses cel.bind",
		`body.a.all(i, i > 1)`:                "holds for an empty list too",
		`body.a.exists(i, i == body.b)`:       "is a loop that does not compare each element",
	} {
		selection := expr.Selection{When: source, Redact: strings.NewReplacer("hush", "${SECRET}").Replace}
		if got := selection.WhyUnrouted(expr.JSON); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", source, got, want)
		}
	}
	selection := expr.Selection{When: `size(body) > 1`}
	if got := selection.WhyUnrouted(expr.Bytes); !strings.Contains(got, "reads a body of bytes") {
		t.Errorf("for bytes: got %q", got)
	}
}

func TestAValueTooLargeForItsTermIsInTheRouteAndRejected(t *testing.T) {
	t.Parallel()
	small := input(`{"s":"a","xs":[1]}`)
	for _, source := range []string{
		`body.xs.exists(x, x == 2)`, `2 in body.xs`, `sets.intersects(body.xs, [2])`, `body.s.endsWith("b")`,
		`body.s.contains("b")`, `body.s.lowerAscii() == "b"`, `body.s.matches("a*b")`, `size(body.xs) == 2`,
	} {
		c := condition(t, source, nil)
		c.LimitSteps(1000)
		large, r := bulkyBody(), c.Route(expr.JSON)
		_, err := c.Matches(large)
		if err == nil || !r.Holds(route.Input{Message: large.Message}) || r.Holds(route.Input{Message: small.Message}) {
			t.Errorf("%s: the error is %v, or the route is wrong", source, err)
		}
	}
}

// ordinaryShapes give the condition of trigger K. Trigger 7 of each matches ordinaryBody.
var ordinaryShapes = []string{
	`body.tenant == "tK" && body.id % 100 == 0`,
	`body.type == "order" && body.tenant == "tK" && body.amount > 10`,
	`body.amount >= K0 && body.amount < K0 + 10`,
	`body.path.endsWith(".xK")`,
	`body.path.contains("/K/")`,
	`body.path.matches("^/d/K/.*")`,
	`body.email.lowerAscii() == "uK@example.com"`,
	`"gK" in body.tags`,
	`body.items.exists(i, i.sku == "sK")`,
}

const ordinaryBody = `{"id":123400,"type":"order","tenant":"t7","amount":75,"path":"/d/7/report.x7",` +
	`"email":"U7@Example.com","tags":["new","g7"],"items":[{"sku":"other","n":1},{"sku":"s7","n":2}]}`

func numbered(shape string, k int) string { return strings.ReplaceAll(shape, "K", fmt.Sprint(k)) }

func TestOrdinaryConditionsHaveOneCandidateAndItCostsNoAllocation(t *testing.T) {
	for _, shape := range ordinaryShapes {
		entries := make([]route.Entry, 50)
		for k := range entries {
			entries[k] = route.Entry{ID: k, Route: condition(t, numbered(shape, k), nil).Route(expr.JSON)}
		}
		table, in := new(route.Table).With(entries, nil), input(ordinaryBody)
		var matcher route.Matcher
		var ids []int
		allocations := testing.AllocsPerRun(100, func() {
			ids, _ = matcher.Match(ids[:0], table, route.Input{Message: in.Message})
		})
		if !slices.Equal(ids, []int{7}) || allocations > 0 || !table.Concurrent() {
			t.Errorf("%s: got %v with %v allocations", shape, ids, allocations)
		}
		candidate, matches := condition(t, numbered(shape, 7), nil), false
		// The mean is rounded down, which allows for the frames that a pool drops under the race detector.
		allocations = testing.AllocsPerRun(200, func() { matches, _ = candidate.Matches(in) })
		if allocations > 0 || !matches {
			t.Errorf("%s gives %t with %v allocations", shape, matches, allocations)
		}
	}
}

func BenchmarkEvaluatingACandidate(b *testing.B) {
	for _, shape := range ordinaryShapes {
		b.Run(shape, func(b *testing.B) {
			c, in := condition(b, numbered(shape, 7), nil), input(ordinaryBody)
			b.ReportAllocs()
			for b.Loop() {
				if matches, err := c.Matches(in); !matches {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkHoldingConditions compiles, routes and indexes one condition in each round, and reports the memory kept.
func BenchmarkHoldingConditions(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for _, shape := range ordinaryShapes {
		b.Run(shape, func(b *testing.B) {
			conditions, entries := make([]*expr.Condition, b.N), make([]route.Entry, b.N)
			before := heap()
			for k := range conditions {
				conditions[k] = condition(b, numbered(shape, k), nil)
				entries[k] = route.Entry{ID: k, Route: conditions[k].Route(expr.JSON)}
			}
			table := new(route.Table).With(entries, nil)
			b.ReportMetric((heap()-before)/float64(b.N), "kept-B/op")
			runtime.KeepAlive([]any{conditions, entries, table})
		})
	}
}
