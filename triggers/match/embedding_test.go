package match_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// A program that subscribes to a broker.Manager has no runner to refuse bad bodies for it.
func TestARouteHoldsTheMalformedBodiesThatItsTriggerRejects(t *testing.T) {
	conditions := []string{
		`body.a == 1`, `body.a == null`, `body.a.b in ["x", "y"]`, `body.a.startsWith("x")`, `body == "x"`,
		`body.a == 1 && body.b == 2`, `body.a == 1 || key == "other"`, `key == "k" && body.a == 1`,
		`key == "other" && body.a == 1`, `key == "other"`,
	}
	var all []*match.Trigger
	var routes []route.Route
	for _, when := range conditions {
		trigger, err := match.New(match.Config{When: when})
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, trigger)
		routes = append(routes, trigger.Route(triggers.JSON))
	}
	index := route.NewIndex(routes)
	for _, body := range []string{`{"a": 1`, `not JSON`, ``, "{\"a\": \"\xff\"}", `{"a": 1} {}`} {
		m := &producer.Message{ID: "1", Key: []byte("k"), Body: []byte(body)}
		positions, err := index.Match(nil, m)
		if err != nil {
			t.Fatal(err)
		}
		var routed, rejecting []string
		for _, i := range positions {
			routed = append(routed, conditions[i])
		}
		for i, trigger := range all {
			call := &triggers.Call{Message: m}
			_ = trigger.Handle(t.Context(), call)
			if _, rejected := call.Rejection(); rejected {
				rejecting = append(rejecting, conditions[i])
			}
		}
		if diff := cmp.Diff(rejecting, routed, cmpopts.SortSlices(strings.Compare)); diff != "" || len(routed) != 8 {
			t.Errorf("the body %q is in %d routes (-rejected +routed):\n%s", body, len(routed), diff)
		}
	}
}

func TestMaxStepsRejectsWhatCostsMore(t *testing.T) {
	body := `{"tenant": "acme", "items": [` + strings.Repeat(`{"sku": "a-1", "quantity": 2},`, 99) + `{"sku": "b"}]}`
	const quadratic = `body.items.all(a, body.items.exists(b, b.sku == "b"))`
	for _, c := range []struct {
		config   match.Config
		rejected bool
	}{
		{match.Config{When: quadratic}, false},
		{match.Config{When: quadratic, MaxSteps: 10_000}, true},
		{match.Config{Emit: quadratic, MaxSteps: 10_000}, true},
		{match.Config{When: `body.tenant == "acme" && body.items.exists(i, i.sku == "b")`, MaxSteps: 10_000}, false},
		{match.Config{When: `body.tenant == "acme"`, MaxSteps: 1}, false},
		{match.Config{When: `body.items.all(a, lists.range(1000).all(b, lists.range(1000).all(c, b+c >= 0)))`,
			MaxSteps: 1 << 40}, true},
	} {
		trigger, err := match.New(c.config)
		if err != nil {
			t.Fatal(err)
		}
		call := &triggers.Call{Message: &producer.Message{Body: []byte(body)}}
		_ = trigger.Handle(t.Context(), call)
		reason, rejected := call.Rejection()
		if rejected != c.rejected || rejected == (len(call.Fired()) == 1) || rejected && !strings.Contains(reason, "work") {
			t.Errorf("%+v fired %d events, with the rejection %q", c.config, len(call.Fired()), reason)
		}
	}
	if _, err := match.New(match.Config{MaxSteps: -1}); err == nil {
		t.Error("a negative limit was accepted")
	}
}

func TestMistakesHaveTheirFieldAndPosition(t *testing.T) {
	places := func(err error) (all []string) {
		for _, e := range triggers.ExpressionErrors(fmt.Errorf("wrapped: %w", err)) {
			all = append(all, fmt.Sprintf("%s %d:%d", e.Field, e.Line, e.Column))
			if e.Message == "" || strings.Contains(e.Message, "column") {
				t.Errorf("the message is %q", e.Message)
			}
		}
		return all
	}
	_, err := match.New(match.Config{When: "body.a == \"é\" && bdy.x &&\n  kye == 1", Emit: " "})
	if diff := cmp.Diff([]string{"when 1:18", "when 2:3", "emit 0:0"}, places(err)); diff != "" {
		t.Errorf("%v (-want +got):\n%s", err, diff)
	}

	field := match.Config{When: "body.level == 1"}
	if err := match.Check(field, triggers.JSON); err != nil {
		t.Error(err)
	}
	if got := places(match.Check(field, triggers.Text)); len(got) != 1 || got[0] != "when 1:5" {
		t.Errorf("a field of a text body gave %q", got)
	}
}

func ExampleCheck() {
	err := match.Check(match.Config{When: `body.amount > 100 and body.paid`, MaxSteps: 10_000}, triggers.JSON)
	for _, mistake := range triggers.ExpressionErrors(err) {
		fmt.Println(mistake.Field, mistake.Line, mistake.Column, mistake.Message)
	}
	// Output: when 1 19 syntax error at "and"; did you mean "&&"?
}
