package match_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

func TestWhatIsRoutedAndByWhat(t *testing.T) {
	for when, want := range map[string]string{
		`body.tenant == "a" && body.amount > 1`:   "body.tenant",
		`7 == body.a.b[0]`:                        "body.a.b[0]",
		`body["odd key"] in ["a", 1, true, null]`: `body["odd key"]`,
		`key == "a" || headers["region"] == "eu"`: "key headers.region",
		`headers["x-id"].startsWith("a" + "b")`:   `headers["x-id"]`,
		`body == null`:                            "body",
		`body.a != "a"`:                           "body.a",
		`body.a == body.b`:                        "",
		`!(body.a == 1)`:                          "body.a",
		`body.a == 1 || body.b > 1`:               "body.a body.b",
		`stream == "orders"`:                      "",
		`body.xs.exists(key, key == "a")`:         "body.xs[*]",
		``:                                        "",
	} {
		r := build(t, match.Config{When: when}).Route(triggers.JSON)
		got := strings.Join(route.NewIndex([]route.Route{r}).Selectors(0), " ")
		if got != want || r.Everything() != (want == "") {
			t.Errorf("%s: routed by %q, want %q", when, got, want)
		}
	}
}

func TestTriggersThatShareATypeAreRoutedByTenant(t *testing.T) {
	byPrefix := func(i int) string {
		return fmt.Sprintf(`body.type == "order.created" && body.tenant.startsWith("t%d")`, 417+i%583)
	}
	for count, condition := range map[int]func(int) string{10_000: tenantCondition, 583: byPrefix} {
		all, index := fleet(t, count, condition)
		for i := range all {
			if got := index.Selectors(i); !slices.Equal(got, []string{"body.tenant"}) {
				t.Fatalf("%s is routed by %v", condition(i), got)
			}
		}
		m := &producer.Message{Body: order(500)}
		woken, err := index.Match(nil, m)
		if err != nil || len(woken) != 1 || answer(all[woken[0]], triggers.JSON, m) != string(m.Body) {
			t.Errorf("%d triggers: woke %v, %v", count, woken, err)
		}
	}
}

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

func randomCondition(r *rand.Rand, depth int) string {
	if depth > 0 && r.IntN(4) > 0 {
		return fmt.Sprintf(pick(r, "(%s && %s)", "(%s && %s)", "(%s || %s)", "(%s || %s)", "(!%s && %s)", "(%s == %s)"),
			randomCondition(r, depth-1), randomCondition(r, depth-1))
	}
	text := func() string { return pick(r, `"a"`, `"ab"`, `""`, `"7"`, `"true"`, `"é"`, `"\ufffd"`, `"\xff"`) }
	field, constant := pick(r, "key", "headers.h", "id"), text
	if r.IntN(4) > 0 {
		field = pick(r, "body.a", "body.a", "body.b", `body["b"]`, "body.a.b", "body.a[0]", "body")
		constant = func() string {
			return pick(r, text(), text(), "7", "7.0", "7u", "-0.0", "0.5", "true", "null", "[7]", `{"b": 7}`, `b"a"`,
				"9007199254740993", "9007199254740992.0", "18446744073709551615u", "18446744073709551616.0")
		}
	}
	return "(" + pick(r,
		field+" == "+constant(), constant()+" == "+field, field+" != "+constant(),
		field+" in ["+constant()+", "+constant()+"]", field+" in []", field+".startsWith("+text()+")",
		field+" > "+text(), "body.b", "body.a / body.b > 1", "has(body.a.b)") + ")"
}

func randomJSON(r *rand.Rand, depth int) string {
	if depth == 2 && r.IntN(8) > 0 || depth == 1 && r.IntN(4) == 0 {
		members := make([]string, r.IntN(5))
		for i := range members {
			members[i] = pick(r, `"a":`, `"b" : `, `"\u0061":`) + randomJSON(r, depth-1)
		}
		return "{" + strings.Join(members, ",") + "}"
	}
	return pick(r, `"a"`, `"\u0061b"`, `"abc"`, `""`, `"7"`, `"true"`, `"\u00e9"`, `"\ud800"`, `"ÿ"`, "7", "7.0", "70e-1",
		"0", "-0", "0.5", "true", "false", "null", "[7.0]", `["a"]`, `{"b":7}`, "1e999", "9007199254740992",
		"9007199254740993", "9007199254740993.0", "18446744073709551615", "18446744073709551616")
}

func randomMessage(r *rand.Rand, format triggers.Format) *producer.Message {
	binary := func() []byte { return []byte(pick(r, "a", "ab", "", "7", "é", "\xff", "\xff7", "\xfe")) }
	m := &producer.Message{ID: pick(r, "a", "7"), Key: binary()}
	for range r.IntN(3) {
		m.Headers = append(m.Headers, producer.Header{Name: "h", Value: binary()})
	}
	switch {
	case r.IntN(10) == 0:
	case format == triggers.JSON:
		m.Body = []byte(randomJSON(r, 2))
	case format == triggers.Text:
		m.Body = []byte(pick(r, "a", "abc", "", "7", `{"a":7}`))
	default:
		m.Body = binary()
	}
	return m
}

// tally shows that a comparison was worth making.
type tally struct{ fired, rejected, spared int }

// compare fails if the index leaves out a trigger that has an answer.
func (c *tally) compare(t *testing.T, conditions []string, format triggers.Format, messages ...*producer.Message) {
	t.Helper()
	all, routes := make([]*match.Trigger, len(conditions)), make([]route.Route, len(conditions))
	for i, when := range conditions {
		all[i] = build(t, match.Config{When: when})
		routes[i] = all[i].Route(format)
	}
	index := route.NewIndex(routes)
	for _, m := range messages {
		woken, err := index.Match(nil, m)
		if err != nil {
			t.Fatal(err)
		}
		for i, trigger := range all {
			switch got := answer(trigger, format, m); {
			case !slices.Contains(woken, i) && got != "":
				t.Fatalf("%s is not woken by %v body %q, key %q, headers %q, but answers %s",
					conditions[i], format, m.Body, m.Key, m.Headers, got)
			case !slices.Contains(woken, i):
				c.spared++
			case strings.HasPrefix(got, "rejected"):
				c.rejected++
			case got != "":
				c.fired++
			}
		}
	}
}

func TestRoutedAndUnroutedAgree(t *testing.T) {
	var total tally
	for seed := range uint64(100) {
		r := rand.New(rand.NewPCG(seed, 0))
		format := []triggers.Format{triggers.JSON, triggers.JSON, triggers.JSON, triggers.Text, triggers.Bytes}[seed%5]
		conditions, messages := make([]string, 30), make([]*producer.Message, 100)
		for i := range conditions {
			conditions[i] = randomCondition(r, r.IntN(4))
		}
		for i := range messages {
			messages[i] = randomMessage(r, format)
		}
		total.compare(t, conditions, format, messages...)
	}
	if min(total.fired, total.rejected, total.spared) < 5000 {
		t.Errorf("too few cases of some kind: %+v", total)
	}
}

func FuzzRoutedAndUnroutedAgree(f *testing.F) {
	r := rand.New(rand.NewPCG(1, 1))
	for seed := range uint64(30) {
		f.Add(seed, randomCondition(r, 2), []byte(randomJSON(r, 2)), []byte("a"))
	}
	f.Add(uint64(0), `{"k": [key, body.?a, body.b.map(x, x * 0.5)]}`, []byte(`{"b":[1]}`), []byte{0xff})
	f.Fuzz(func(t *testing.T, seed uint64, source string, body, key []byte) {
		m := &producer.Message{Body: body, Key: key, Headers: []producer.Header{{Name: "h", Value: key}}}
		format := triggers.JSON
		if _, err := jsondoc.Of(m, m.Body); err != nil {
			format = map[bool]triggers.Format{true: triggers.Text, false: triggers.Bytes}[utf8.Valid(body)]
		}
		r := rand.New(rand.NewPCG(seed, 0))
		conditions := []string{randomCondition(r, 1), randomCondition(r, 2)}
		if _, err := match.New(match.Config{When: source}); err == nil {
			conditions = append(conditions, source)
		}
		new(tally).compare(t, conditions, format, m)

		if trigger, err := match.New(match.Config{Emit: source}); err == nil {
			got := answer(trigger, format, m)
			if !utf8.ValidString(got) || !strings.HasPrefix(got, "rejected: ") && !json.Valid([]byte(got)) {
				t.Fatalf("%s emits %q", source, got)
			}
		}
	})
}
