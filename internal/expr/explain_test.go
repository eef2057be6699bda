package expr_test

import (
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
)

func explained(s *expr.Selection) (string, expr.Input) {
	in := expr.Input{Message: &producer.Message{
		Body:    []byte(`{"n":40,"s":"x","no":null,"list":[{"p":1},{"p":2}],"long":"` + strings.Repeat("é", 99) + `"}`),
		Headers: []producer.Header{{Name: "x-zone", Value: []byte("us")}},
	}}
	var lines []string
	for _, reason := range s.Explain(in) {
		lines = append(lines, reason.String())
	}
	return strings.Join(lines, "; "), in
}

func TestExplainNamesTheTermsAtFault(t *testing.T) {
	for _, c := range [][2]string{
		{`body.n == 40 || body.gone`, ``},
		{`body.s == "x" && body.n > 100 && key == ""`, `body.n > 100 is false: body.n is 40`},
		{
			`body.n < 1 || (body.s == "x" && body.a.b)`,
			`body.n < 1 is false: body.n is 40; body.a.b needs body.a.b, which is missing`,
		},
		{"true && body.`a-b` == 1", "body.`a-b` == 1 needs body[\"a-b\"], which is missing"},
		{`body.no > 1`, `body.no > 1 needs body.no, which is null`},
		{`body.n * 2 == 3`, `body.n * 2 == 3 is false: body.n * 2 is 80, body.n is 40`},
		{`has(body.a)`, `has(body.a) is false: body.a is missing`},
		{`!(body.n > 1 && body.n > 2 && body.n > 3)`, `!(body.n > 1 && body.n > 2 && body.n > 3) is false: body.n is 40`},
		{`headers["x-zone"] in ['eu']`, `headers["x-zone"] in ["eu"] is false: headers["x-zone"] is "us"`},
		{`body.?a.orValue(false)`, `body.?a.orValue(false) is false: body.a is missing`},
		{
			`body.n > 1 && body.list.all(id, id.p < 2)`,
			`body.list.all(id, id.p < 2) is false: body.list is [{"p":1},{"p":2}]`,
		},
		{`body.list.exists(i, i.q > 1)`, `body.list.exists(i, i.q > 1) needs i.q, which is missing or null`},
		{`body.s && true`, `body.s cannot be evaluated (found a string, want true or false): body.s is "x"`},
		{`body.long == ""`, `body.long == "" is false: body.long is "` + strings.Repeat("é", 59) + "…"},
		{"body.n > 1 && // a remark\n body.s != \"x\"", `body.s != "x" is false: body.s is "x"`},
	} {
		when, want := c[0], c[1]
		got, in := explained(&expr.Selection{When: when})
		got = strings.ReplaceAll(got, "when: ", "")
		if got != want {
			t.Errorf("%s:\n got %s\nwant %s", when, got, want)
		}
		condition, err := expr.CompileCondition(when, nil)
		if err != nil {
			t.Fatal(err)
		}
		if matches, _ := condition.Matches(in); matches != (got == "") {
			t.Errorf("%s: Matches gives %v", when, matches)
		}
	}
}

func TestExplainCoversSessionsKeysAndSecrets(t *testing.T) {
	for want, s := range map[string]*expr.Selection{
		"": {Start: "false", End: "true", Key: "body.n"},
		"start: false is false; end: false is false": {Start: "false", End: "false"},
		"key: body.a needs body.a, which is missing": {Key: "body.a"},
		`key: key gives no key: key is ""`:           {Key: "key"},
		`when: key == "${K}" is false: key is ""`: {
			When: `key == "hunter2"`, Redact: strings.NewReplacer("hunter2", "${K}").Replace,
		},
	} {
		if got, _ := explained(s); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
