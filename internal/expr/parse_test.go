package expr_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

func envelope(text string) expr.Input {
	quoted, _ := json.Marshal(text)
	return input(`{"Message":` + string(quoted) + `}`)
}

func TestParsingTextWithinABody(t *testing.T) {
	for _, c := range []struct{ source, text, want string }{
		{`json.parse(body.Message).value().n + 1`, `{"n": 9007199254740993}`, `9007199254740994`},
		{`json.parse(body.Message, map).value().n`, `{"n": 18446744073709551615}`, `18446744073709551615`},
		{`json.parse(body.Message, int).value()`, `7`, `7`},
		{`json.parse(body.Message).hasValue()`, `null`, `true`},
		{`json.parse(body.Message).orValue("none")`, `{`, `"none"`},
		{`json.parse(body.Message) == optional.none()`, `{`, `true`},
		{`json.parse(body.Message).value()`, ``, `json.parse: invalid JSON: the text is empty`},
		{`json.parse(body.Message).?a.value()`, `{a}`, `json.parse: invalid JSON at byte 2: found 'a'`},
		{`json.parse(body.Message, list).value()`, `{}`, `json.parse: the text holds a map, want type list`},
		{`json.parse(body.Message).value()`, `[[[[1]]]]`, `json.parse: the text is nested 4 deep, over the limit of 3`},
		{`json.parse(body.Message).value()`, `[[[1]]]`, `[[[1]]]`},
		{`json.parse(body).value()`, ``, `json.parse does not apply to a map`},
		{`json.parse('{"a": [1]}').value().a[size(body.Message)]`, ``, `1`},
		{`yaml.parse(body.Message).value()`, "a: [", `yaml.parse: invalid YAML: line 1`},
		{`yaml.parse(body.Message).value()`, "a:\n- b: [1]", `yaml.parse: the text is nested 4 deep, over the limit of 3`},
		{`yaml.parse(body.Message).value()`, "a: &x [[1]]\nb: [*x]", `yaml.parse: the text is nested 4 deep`},
		{`yaml.parse(body.Message).value()`, "a:\n- b: 1", `{"a":[{"b":1}]}`},
		{`body.?coupon.value()`, ``, `body.?coupon is empty, so it has no value()`},
		{`url.decode(body.Message)`, `100%`, `url.decode: invalid URL escape "%"`},
		{`url.decode(body.Message)`, `%ff`, `url.decode: the escapes do not spell UTF-8`},
		{`url.decode(url.encode(body.Message))`, `a+b é/%`, `"a+b é/%"`},
		{`hash(body.Message) == hash(7) && hash(7) == hash(7.0)`, `7`, `true`},
		{`hash(body.Message)`, `abc`, fmt.Sprint(uint64(0xba7816bf8f01cfea) >> 1)},
		{`hash(body)`, ``, `hash needs a string, bytes or a finite number, and found a map`},
	} {
		in := envelope(c.text)
		jsondoc.SetDepthLimit(in.Message, 3)
		if got := output(t, c.source, in); !strings.HasPrefix(got, c.want) {
			t.Errorf("%s on %q gives %s, want %s", c.source, c.text, got, c.want)
		}
	}
}

func TestAMissingFieldDropsNoOtherParts(t *testing.T) {
	in := input(`{"items":[{"n":1},{}],"tags":["a"],"none":null}`)
	for source, want := range map[string]string{
		`body.items.filter(i, i.n > 0)`:             "n is missing or null; guard it with has()",
		`body.items.map(i, [i.n]).flatten()`:        "n is missing or null",
		`body.tags + body.gone`:                     "body.gone is missing or null",
		`body.none + body.tags`:                     "body.none is missing or null",
		`[body.tags, body.gone]`:                    "body.gone is missing or null",
		`body.items.filter(i, has(i.n) && i.n > 0)`: `[{"n":1}] <nil>`,
		`body.tags + body.?gone.orValue([])`:        `["a"] <nil>`,
		`body.gone.filter(i, i.n > 0)`:              "[] <nil>",
		`body.gone + body.none`:                     "[] <nil>",
		`[body.gone]`:                               "[] <nil>",
		`body.gone in ["a"] ? body.tags : []`:       "[] <nil>",
	} {
		parts, err := expr.CompileParts(source, expr.JSON, nil)
		if err != nil {
			t.Fatal(err)
		}
		bodies, err := parts.Bodies(in, 10)
		if got := fmt.Sprintf("%s %v", bodies, err); !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", source, got, want)
		}
	}
}

func TestSplittingAnEnvelope(t *testing.T) {
	parts, err := expr.CompileParts(`json.parse(body.Message).value().Records`, expr.JSON, nil)
	if err != nil {
		t.Fatal(err)
	}
	record := `{"key":"` + strings.Repeat("k", 1000) + `"}`
	for _, count := range []int{1000, 11_000} {
		bodies, err := parts.Bodies(envelope(`{"Records":[`+strings.Repeat(record+",", count-1)+record+`]}`), count)
		if err != nil || len(bodies) != count || string(bodies[count-1]) != record {
			t.Errorf("got %d of %d parts, and %v", len(bodies), count, err)
		}
	}
	for _, in := range []expr.Input{input(`{}`), input(`{"Message":null}`), envelope(`{"Event":"s3:TestEvent"}`)} {
		if bodies, err := parts.Bodies(in, 10); err != nil || len(bodies) > 0 {
			t.Errorf("%s gives %q and %v, want nothing", in.Message.Body, bodies, err)
		}
	}
	if _, err := parts.Bodies(envelope("hello"), 10); err == nil ||
		!strings.Contains(err.Error(), "invalid JSON at byte 1") {
		t.Errorf("got %v, want the cause", err)
	}
}
