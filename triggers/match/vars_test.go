package match_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

func newVars(tb testing.TB, listed int) *match.Vars {
	tb.Helper()
	var names []string
	var ids []uint64
	for i := range listed {
		names, ids = append(names, fmt.Sprint("t", i)), append(ids, 1<<63+uint64(i))
	}
	vars, err := match.NewVars(map[string]any{
		"names": names, "ids": ids, "none": nil, "maybe": []any{nil, 1}, "prefix": "t", "limits": map[string]int{"t1": 5},
	})
	if err != nil {
		tb.Fatal(err)
	}
	return vars
}

func TestVarsMatchAndRouteAsLiteralsDo(t *testing.T) {
	vars := newVars(t, 40)
	bodies := []string{`{"a":"t1"}`, `{"a":"x"}`, `{"a":9223372036854775809}`, `{"a":null}`, `{"a":5.0}`, `{}`}
	cases := []struct {
		when   string
		routed bool
		want   []int
	}{
		{`body.a in vars.names`, true, []int{0}},
		{`body.a in vars["names"]`, true, []int{0}},
		{`body.a in vars.names || body.a == "x"`, true, []int{0, 1}},
		{`body.a in vars.ids`, true, []int{2}},
		{`body.a in vars.maybe`, true, []int{3}},
		{`body.a in vars.limits`, true, []int{0}},
		{`body.a == vars.none`, true, []int{3}},
		{`body.a == vars.limits.t1`, true, []int{4}},
		{`body.a.startsWith(vars.prefix)`, true, []int{0}},
		{`vars.limits[body.a] > 1 && has(vars.ids) && !has(vars.other)`, true, []int{0}},
		{`["x"].exists(vars, vars == body.a)`, true, []int{1}},
	}
	var all []*match.Trigger
	var routes []route.Route
	for _, c := range cases {
		trigger, err := match.New(match.Config{When: c.when, Vars: vars})
		if err != nil {
			t.Fatal(err)
		}
		all, routes = append(all, trigger), append(routes, trigger.Route(triggers.JSON))
	}
	index := route.NewIndex(routes)
	for i, c := range cases {
		var got []int
		for n, body := range bodies {
			call := &triggers.Call{Message: &producer.Message{Body: []byte(body)}}
			found, _ := index.Match(nil, call.Message)
			if slices.Contains(found, i) && all[i].Handle(t.Context(), call) == nil && len(call.Fired()) > 0 {
				got = append(got, n)
			}
		}
		if !slices.Equal(got, c.want) || routes[i].Everything() == c.routed {
			t.Errorf("%s matches %v, want %v; unrouted: %t", c.when, got, c.want, routes[i].Everything())
		}
	}
}

func TestMistakesWithVarsAreFoundAtOnce(t *testing.T) {
	for when, want := range map[string]string{
		`key in vars.name`:   `vars.name is not defined; did you mean "names"?`,
		`vars.limits.t2 > 1`: `vars.limits.t2 is not defined`,
		`key in vars.prefix`: `vars.prefix is a string, want a list or a map`,
		`vars.names`:         `want true or false`,
	} {
		_, err := match.New(match.Config{When: when, Vars: newVars(t, 1)})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", when, err, want)
		}
	}
}

func BenchmarkAThousandTriggersShareAList(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		vars, routes := newVars(b, 10_000), make([]route.Route, 1000)
		for i := range routes {
			trigger, err := match.New(match.Config{When: fmt.Sprint("body.a in vars.names && body.n > ", i), Vars: vars})
			if err != nil {
				b.Fatal(err)
			}
			routes[i] = trigger.Route(triggers.JSON)
		}
		route.NewIndex(routes)
	}
}
