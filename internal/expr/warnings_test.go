package expr_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/expr"
)

func warningsOf(t *testing.T, source string, role expr.Role) string {
	t.Helper()
	vars, err := expr.NewVars(map[string]json.RawMessage{"zone": []byte(`"Asia/Tokio"`), "word": []byte(`"\bx"`)})
	if err != nil {
		t.Fatal(err)
	}
	vars = vars.Watching()
	if err := expr.Check(source, role, expr.JSON, vars); err != nil {
		t.Fatalf("%s: %v", source, err)
	}
	var all []string
	for _, warning := range vars.TakeWarnings() {
		all = append(all, warning.Message)
	}
	return strings.Join(all, "\n")
}

func TestMisleadingExpressionsAreWarnedOf(t *testing.T) {
	for source, want := range map[string]string{
		`body.before.x != body.after.x`:                    `write body.before.?x != body.after.?x`,
		`!(body.a["x y"] == body.b[0])`:                    `write body.a[?"x y"] != body.b[?0]`,
		`body.changes.exists(c, c.from != c.to)`:           `write c.?from != c.?to`,
		`body.before != null && body.before.x != body.x`:   `body.before.?x`,
		`body.old_record.x == body.record.x`:               `write body.old_record.?x == body.record.?x`,
		`body.before.s != "paid" && body.after.s == "a"`:   `(body.before.s == null || …)`,
		`!(body.oldStatus in ["a", "b"])`:                  `(body.oldStatus == null || …)`,
		`body.a == 1 // one && body.b == 2 // two && true`: "takes in `&& body.b == 2",
		`body.a == "//" // is a - b || body.b`:             "takes in `|| body.b`",
		`body.a // which ? body.b : false`:                 "takes in `? body.b : false`",
		`body.s.matches("\berror\b")`:                      `r"\bword\b"`,
		`matches(body.s, body.w + "\b")`:                   "backspace",
		`regex.extract(body.s, vars.word).hasValue()`:      "backspace",
		`body.s.matches("/find\?q=\\d")`:                   `r"\?"`,
		`regex.replace(body.s, "(a)", "$1") == ""`:         `r"\1"`,
		`time.getHours("Europe/Lisbn") > 9`:                `unknown time zone "Europe/Lisbn"`,
		`timestamp(body.at).getDayOfWeek("+0100") == 1`:    `unknown time zone "+0100"`,
		`body.at.getDate(vars.zone) == 1`:                  `unknown time zone "Asia/Tokio"`,
		`body.event-time > duration("1s")`:                 `write body["event-time"]`,
	} {
		if got := warningsOf(t, source, expr.AsCondition); !strings.Contains(got, want) {
			t.Errorf("%s is warned of with %q, want %q", source, got, want)
		}
	}
}

func TestSoundExpressionsAreNotWarnedOf(t *testing.T) {
	for _, source := range []string{
		`body.status != "paid"`, `body.a == body.b`, `body.before != null`, `body.before.?x != body.after.?x`,
		`body.a != null && body.a != body.b`, `body.before.s == null || body.before.s != "paid"`, `body.a != vars.zone`,
		`body.threshold != 1 && body.folder != "a"`, `headers.a != headers.b`, `!(body.old in [null, 1])`,
		"body.a // first - and best\n&& body.b", "body.a\n// && body.b\n", `body.url == "http://a && b"`,
		`body.s.matches(r"\berror\?") && body.t == "\b\?"`, `body.s.matches("\\bs?\\?\x08")`,
		`time.getHours("Europe/Lisbon") > time.getHours("-03:30") + time.getHours(body.zone)`,
		`time-timestamp(body.a) > duration("1s")`, `body.a-body.b > body.n-1`,
	} {
		if got := warningsOf(t, source, expr.AsCondition); got != "" {
			t.Errorf("%s is warned of: %s", source, got)
		}
	}
	if got := warningsOf(t, `{"changed": body.a != body.b}`, expr.AsValue); got != "" {
		t.Errorf("null is a value in emit, yet: %s", got)
	}
}

func TestTheAdvisedFormsSeeNull(t *testing.T) {
	for body, want := range map[string]string{
		`{"a":null,"b":1}`: "true", `{"a":1,"b":null}`: "true", `{"b":1}`: "true", `{"a":2,"b":1}`: "true",
		`{"a":null,"b":null}`: "false", `{"a":1,"b":1.0}`: "false",
	} {
		for _, source := range []string{`body.?a != body.?b`, `!(body[?"a"] == body[?"b"])`} {
			if got := verdict(t, source, input(body)); got != want {
				t.Errorf("%s on %s gives %s, want %s", source, body, got, want)
			}
		}
	}
}

func TestMistakesShowTheFormThatWorks(t *testing.T) {
	for source, want := range map[string]string{
		`body.detail-type == "a-b"`:                    `minus sign; write body["detail-type"]`,
		`headers.x-b3-traceid.startsWith("a")`:         `write headers["x-b3-traceid"]`,
		`body.a.event-time == "x"`:                     `write body.a["event-time"]`,
		`body.?user-id.orValue(1) == 1`:                `write body[?"user-id"]`,
		`has(body.detail-type)`:                        `"detail-type" in body`,
		`body.@timestamp == 1`:                         `write body["@timestamp"]`,
		`body.items.0 == 1`:                            `write body.items[0]`,
		`body.xs.all(i, i.a-i.b > body.n-1.5) && nope`: `unknown name "nope"`,
		`body.s.matches("\\.\d+")`:                     `r"\d"`,
		`body.a == 1 # one`:                            "begins with //",
		`body.a == "no`:                                "YAML took the rest for a comment",
		`body.a && // first body.b`:                    "YAML joins the lines",
		`// all of it body.b`:                          "YAML joins the lines",
	} {
		if got := verdict(t, source, input(`{}`)); !strings.Contains(got, want) {
			t.Errorf("%s gives %q, want %q", source, got, want)
		}
	}
}
