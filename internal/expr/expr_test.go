package expr_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
)

const sample = `{"s":"acme", "n":7, "f":7.0, "half":2.5, "price":19.90, "zero":0, "yes":true, "nil":null, "k":"s",
	"big":9007199254740993, "bigf":9007199254740993.0, "max":18446744073709551615, "min":-9223372036854775808,
	"huge":1e999, "wide":123456789012345678901234567890, "dup":1, "d\u0075p":2, "odd key":"\ud800\n",
	"o":{"b": 1, "a":{"x":null}}, "xs":[3, 1.5, 2.0], "holes":[null,5],
	"items":[{"sku":"a"},{"sku":"b","qty":2},{"sku":"c","qty":"many"}], "at":"2026-01-02T00:00:00+02:00"}`

func input(body string) expr.Input {
	return expr.Input{Stream: "orders", Message: &producer.Message{
		ID: "p0-17", Key: []byte("k\xff"), Body: []byte(body),
		Time: time.Date(2026, 1, 2, 4, 4, 5, 0, time.FixedZone("", 3600)),
		Headers: []producer.Header{
			{Name: "region", Value: []byte("us")}, {Name: "x-raw", Value: []byte{0, 0xfe}},
			{Name: "region", Value: []byte("eu")},
		},
	}}
}

// verdict is "true", "false" or the error.
func verdict(t *testing.T, source string, in expr.Input) string {
	t.Helper()
	condition, err := expr.CompileCondition(source, nil)
	if err != nil {
		return "does not compile: " + err.Error()
	}
	matches, err := condition.Matches(in)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(matches)
}

// output is the JSON or the error.
func output(t *testing.T, source string, in expr.Input) string {
	t.Helper()
	value, err := expr.CompileValue(source, nil)
	if err != nil {
		return "does not compile: " + err.Error()
	}
	data, err := value.JSON(in)
	if err != nil {
		return err.Error()
	}
	if !json.Valid(data) || !utf8.Valid(data) {
		t.Errorf("%s gives invalid JSON: %q", source, data)
	}
	return string(data)
}

func TestConditionsThatHold(t *testing.T) {
	for _, source := range []string{
		`body.s == "acme" && 5 < body.n`, `body["s"] != "b"`, `body[body.k] == "acme"`, `body.dup == 2`,
		`body.o.b == 1`, `body.xs[1] == 1.5`, `body.xs[body.o.b * 2.0] == 2`, "body.`odd key`.size() == 2",
		`key.startsWith("k")`, `bytes(key) == b"k\xff"`, `headers.region == "eu"`, `size(headers) == 2`,
		`"x-raw" in headers`, `id == "p0-17" && stream == "orders"`, `time.getHours() == 3`,
		`time - timestamp(body.at) > duration("5h")`, `body.s.matches("^a.+e$")`, `body.yes`,

		`7 == 7.0`, `body.n == 7.0 && body.f == 7 && body.n == body.f`, `body.f in [1, 7]`, `body.n in [7.0, "x"]`,
		`body.n * 1.2 == body.f * 1.2`, `body.n / 2 == 3.5 && body.f / 2 == 3.5`, `int(body.f) / 2 == 3`, `7 / 2 == 3`,
		`(body.n + 2) / 2 == 4.5`, `(body.n % 4) / 2 == 1.5`, `body.?n.orValue(0) / 2 == 3.5`, `body.half % 2 == 0.5`,
		`body.half * 2 == 5`, `body.half * 2.0 in [5]`, `size(body.xs) * 0.5 == 1.5`, `body.xs == [3.0, 1.5, 2]`,
		`body.big == 9007199254740993 && body.big != 9007199254740992`, `body.big > 9007199254740992.0`,
		`body.bigf == body.big`, `body.big + 1 == 9007199254740994`, `[body.big] != [9007199254740992.0]`,
		`body.max == 18446744073709551615u && body.max - 1 > 0`, `body.max < 18446744073709551616.0`,
		`body.min == -9223372036854775808`, `body.huge > 1e308`, `math.ceil(body.n) == 7`,
		`(body.yes ? body.n * 1.5 : 0) == 10.5`, `body.s.substring(body.half * 2 - 3) == "me"`,

		`body.nil == null`, `null == body.o.a.x`, `body.s != null`, `body.nil in ["a", null]`, `body != null`,
		`type(body.nil) == null_type`, `has(body.nil)`, `!has(body.no.such.field)`, `!has(body.s.x)`,
		`!has(headers.none)`, `body.no == 1 || body.yes`, `body.s > 1 || body.yes`, `!(body.no == 1 && !body.yes)`,
		`body.?no.orValue(3) == 3`, `body.?nil.orValue(3) == 3`, `body.no.?a.b.orValue(3) == 3`,
		`body.?o.b.orValue(3) == 1`, `body.xs[?9].or(body.xs[?0]).value() == 3`,
		`body.items.exists(i, i.qty > 1)`, `!body.items.all(i, i.qty > 5)`, `body.holes.exists(x, x == null)`,
		`body.holes.exists(x, x > 1)`, `body.items.filter(i, has(i.qty)).size() == 2`,
		`body.xs.exists(body, body == 3)`, `body.xs.exists(body, .body.n == 7)`, `cel.bind(v, body.nil, v == null)`,
		`body.o.all(k, v, k in body.o && v == body.o[k])`, `sets.contains(body.xs, [2])`,
	} {
		if got := verdict(t, source, input(sample)); got != "true" {
			t.Errorf("%s: %s", source, got)
		}
	}
}

func TestAMissingOrNullFieldMatchesNeitherWay(t *testing.T) {
	for _, template := range []string{
		`@ == "a"`, `@ != "a"`, `@ > 1`, `@`, `@ in ["a"]`, `"a" in @`, `@.startsWith("a")`, `size(@) == 0`,
		`@ + 1 == 2`, `@.deeper == 1`, `@[0] == 1`, `body[@] == 1`, `@.all(x, true)`, `body.xs.all(x, x == @)`,
		`(@ ? true : true)`, `[@].size() == 1`, `{"a": @}.size() == 1`, `string(@) == "null"`, `@ == @`,
		`@ == 1 && body.s > 1`, `body.s > 1 && @ == 1`, `body.s > 1 || @ == 1`, `body.n / body.zero == @`,
	} {
		for _, field := range []string{
			`body.no`, `body.nil`, `body.o.a.x`, `body.s.x`, `body.xs[7]`, `body.xs[-1]`, `body.holes[0]`,
			`body.holes[body.zero]`, `body[body.s]`, `body.items.map(i, i)[0].qty`, `dyn(headers.none)`,
		} {
			source := strings.ReplaceAll(template, "@", field)
			for _, source := range []string{source, "!(" + source + ")"} {
				if got := verdict(t, source, input(sample)); got != "false" {
					t.Errorf("%s: %s", source, got)
				}
			}
		}
	}
}

func TestEvaluationErrors(t *testing.T) {
	for source, want := range map[string]string{
		`body.s > 1`:                        "body.s is a string, which cannot be compared with a number",
		`body.n.startsWith("7")`:            "body.n is a number, but startsWith needs a string",
		`body.n.endsWith("7")`:              "endsWith does not apply to a number and a string",
		`body.n.matches("7")`:               "matches does not apply to a number and a string",
		`body.s + 1 == 2`:                   "+ does not apply to a string and a number",
		`body.o * 2 == 2`:                   "* does not apply to a map and a number",
		`body.n`:                            "the result is a number, want true or false",
		`body.s && true`:                    "found a string, want true or false",
		`!body.xs`:                          "! does not apply to a list",
		`body.n / body.zero > 1`:            "division by zero",
		`body.half / body.zero > 1`:         "division by zero",
		`body.max + 1 > 1`:                  "integer overflow; double() gives an approximate result",
		`body.s.exists(c, true)`:            "found a string, want a list or a map to loop over",
		`"a" in body.s`:                     "found a string after in, want a list or a map",
		`[body.items[2]].all(i, i.qty > 1)`: "a string cannot be compared with a number",
	} {
		if got := verdict(t, source, input(sample)); got != want {
			t.Errorf("%s: got %s, want %s", source, got, want)
		}
	}
	long := input(`{"a":"` + strings.Repeat("é", 5000) + `"}`)
	if got := verdict(t, `timestamp(body.a) > time`, long); len(got) > 600 || !utf8.ValidString(got) || got == "false" {
		t.Errorf("got a reason of %d bytes: %.80s", len(got), got)
	}
}

func TestOutput(t *testing.T) {
	for source, want := range map[string]string{
		`{"z": body.s, "a": [body.nil, body.n * 1.5], 3: true}`: `{"z":"acme","a":[null,10.5],"3":true}`,
		`[body.price, body.wide, body.huge, body.o]`: `[19.90,123456789012345678901234567890,1e999,` +
			`{"b": 1, "a":{"x":null}}]`,
		`[body.big + 0, body.max - 0, body.min + 0]`: `[9007199254740993,18446744073709551615,-9223372036854775808]`,
		`[body.n * 2.0, body.f * 2, 1e21, 1e-7]`:     `[14,14,1e+21,1e-07]`,
		`[key, headers, bytes(key)]`:                 `["k�",{"region":"eu","x-raw":"\u0000�"},"a/8="]`,
		`body["odd key"] + "\"\\"`:                   `"�\n\"\\"`,
		`[time, time - timestamp(body.at)]`:          `["2026-01-02T03:04:05Z","18245s"]`,

		`{?"a": body.?no, ?"b": body.?nil, "c": body.?no}`:     `{"b":null,"c":null}`,
		`[?body.?no, body.?no.orValue("none")]`:                `["none"]`,
		`body.items.map(i, i.sku.upperAscii()).join("-")`:      `"A-B-C"`,
		`body.items.filter(i, i.sku == "b")`:                   `[{"sku":"b","qty":2}]`,
		`{"z": 1, "y": 2, "x": body.n}.map(k, k)`:              `["z","y","x"]`,
		`{"z": 1, "y": 2, "x": 3}.transformMap(k, v, v * 2)`:   `{"x":6,"y":4,"z":2}`,
		`[body.xs.sort(), body.xs.sortBy(x, -x)]`:              `[[1.5,2,3],[3,2,1.5]]`,
		`[body.xs + [1], body.xs.slice(1, 2).reverse()]`:       `[[3,1.5,2,1],[1.5]]`,
		`[math.greatest(body.xs), math.sqrt(body.n + 2)]`:      `[3,3]`,
		`"%s %d %.1f".format([body.s, body.f, body.n])`:        `"acme 7 7.0"`,
		`json.encode({"id": body.big, "a": body.o.a})`:         `"{\"id\":9007199254740993,\"a\":{\"x\":null}}"`,
		`regex.extract(body.s, "a(c)").optMap(c, c + "!")`:     `"c!"`,
		`[string(base64.decode("aGk=")), string(body.f)]`:      `["hi","7"]`,
		`body.nil == null ? null : "x"`:                        `null`,
		`[yaml.encode(body.o.a), string(type(body.o) == map)]`: `["x: null\n","true"]`,

		`{"a": body.o.nope}`:       "body.o.nope is missing",
		`headers["x-y"] + "a"`:     `headers["x-y"] is missing`,
		`body.items.map(i, i.qty)`: "i.qty is missing",
		`body.nil * 2`:             "* does not apply to null and a number",
		`body.huge - body.huge`:    "JSON cannot hold the number NaN",
		`body.huge * 1`:            "JSON cannot hold the number +Inf",
		`{body.xs: 1}`:             "a list cannot be the key of a JSON object",
	} {
		if got := output(t, source, input(sample)); got != want {
			t.Errorf("%s: got %s, want %s", source, got, want)
		}
	}
}

func TestFormatsAndTombstones(t *testing.T) {
	for _, c := range []struct {
		format       expr.Format
		body         []byte
		source, want string
	}{
		{expr.Text, []byte("GET /a"), `[body, body.split(" ")[1], body == null]`, `["GET /a","/a",false]`},
		{expr.Text, []byte{}, `body`, `""`},
		{expr.Bytes, []byte{0xff, 0}, `[body, size(body), body + b"a"]`, `["/wA=",2,"/wBh"]`},
		{expr.JSON, nil, `[body, body == null, has(body.a)]`, `[null,true,false]`},
		{expr.Text, nil, `[body, body == null]`, `[null,true]`},
		{expr.Bytes, nil, `[body, body == null]`, `[null,true]`},
		{expr.JSON, []byte("{"), `body.a`, `invalid JSON: the body ends after byte 1, want a name in double quotes`},
	} {
		if err := expr.Check(c.source, expr.AsValue, c.format, nil); err != nil {
			t.Errorf("%s: %v", c.source, err)
		}
		in := expr.Input{Message: &producer.Message{Body: c.body}, Format: c.format}
		if got := output(t, c.source, in); got != c.want {
			t.Errorf("%s on %q: got %s, want %s", c.source, c.body, got, c.want)
		}
	}
}

func TestKeys(t *testing.T) {
	for source, want := range map[string]string{
		`body.s`: "acme", `body.n`: "7", `body.f`: "7", `body.n * 1.0`: "7", `body.max`: "18446744073709551615",
		`body.wide`: "123456789012345678901234567890", `key`: "k\xff", `body.s + ":" + string(body.n)`: "acme:7",
		`body.no`: "", `body.nil`: "", `body.s + body.nil`: "", `headers.none`: "",
		`body.o`:        "the result is a map, want a string or a number",
		`body.huge * 2`: "the result is not a finite number",
	} {
		key, err := expr.CompileKey(source, nil)
		if err != nil {
			t.Fatal(err)
		}
		got, err := key.Text(input(sample))
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", source, got, want)
		}
	}
}

func TestMistakes(t *testing.T) {
	for source, want := range map[string]string{
		` `:                             "the expression is empty",
		`body.a = 1`:                    `column 8: syntax error at "="; did you mean "=="?`,
		"true &&\n true and true":       `line 2, column 7: syntax error at "and"; did you mean "&&"?`,
		`bdy.a == 1`:                    `column 1: unknown name "bdy"; did you mean "body"?`,
		`amount > 1`:                    `unknown name "amount"; write body.amount for a field`,
		`body.a.startswith("x")`:        `unknown function "startswith"; did you mean "startsWith"?`,
		`key == “a”`:                    "column 8: syntax error at U+201C '“'; use plain quotes",
		`body.größe == 1`:               `column 8: syntax error at U+00F6`,
		`key == 5`:                      "column 5: string never equals int",
		`key in [1]`:                    "string is never in list(int)",
		`key > 5`:                       "> does not apply to (string, int)",
		`key`:                           "the result has type string, want true or false",
		`key.matches("(")`:              "missing closing )",
		`time > timestamp("noon")`:      "noon",
		`body.a > 1 / 0`:                "division by zero",
		`bdy.a && hedaers.b == ""`:      "body\"?\ncolumn 10",
		strings.Repeat("(", 5000):       "recursion",
		strings.Repeat("true||", 20000): "over 100000 bytes",
	} {
		if err := expr.Check(source, expr.AsCondition, expr.JSON, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %s", source, err, want)
		}
	}
	err := expr.Check(`body.x == 1`, expr.AsCondition, expr.Text, nil)
	if err == nil || !strings.Contains(err.Error(), "format is text, so body is a string") {
		t.Errorf("a field of text: got %v", err)
	}
}

// If each turn of the loop searched the object again, this would take hours.
func TestALoopOverALargeObjectIsLinear(t *testing.T) {
	body := []byte(`{"a":{"m":{"k":1`)
	for i := range 100_000 {
		body = fmt.Appendf(body, `,"k%d":1`, i)
	}
	source := `body.a.m.all(k, body.a.m[k] == 1) && [body.a].all(a, a.m.map(k, a.m[k]).size() == 100001)`
	if got := verdict(t, source, input(string(body)+"}}}")); got != "true" {
		t.Error(got)
	}
}

func TestExpressionsOfOneShapeKeepTheirOwnConstantsAndMistakes(t *testing.T) {
	for range 2 {
		for source, want := range map[string]string{
			`body.n + 1`: "8", `body.n + 2`: "9", `7 / 2`: "3", `9 / 2`: "4", `7 / 2.0`: "3.5",
			`math.abs(-1)`: "1", `math.abs(-2)`: "2", `[?body.?no]`: "[]", `[body.?no]`: "[null]",
			`key == "a"`: "false", `key == 1`: "does not compile: column 5: string never equals int",
			`key + "a" > 1`: "does not compile: column 11: > does not apply to (string, int)",
			`1 / 1`:         "1", `1  / 0`: "does not compile: column 4: division by zero",
		} {
			if got := output(t, source, input(sample)); got != want {
				t.Errorf("%s: got %s, want %s", source, got, want)
			}
		}
	}
}
