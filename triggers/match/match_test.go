package match_test

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

func build(tb testing.TB, config match.Config) *match.Trigger {
	tb.Helper()
	trigger, err := match.New(config)
	if err != nil {
		tb.Fatalf("%+v: %v", config, err)
	}
	return trigger
}

// answer is the event's data, "rejected: " and the reason, or "" for no match.
func answer(trigger *match.Trigger, format triggers.Format, m *producer.Message) string {
	call := &triggers.Call{Message: m, Stream: "orders", Format: format}
	err := trigger.Handle(context.Background(), call)
	switch reason, rejected := call.Rejection(); {
	case err != nil, len(call.Fired()) > 1, rejected && len(call.Fired()) > 0:
		panic(fmt.Sprint("a match trigger gives one answer, but got ", err, call))
	case rejected:
		return "rejected: " + reason
	case len(call.Fired()) == 1:
		return string(call.Fired()[0].Data)
	}
	return ""
}

func TestWithoutEmitTheDataIsTheBody(t *testing.T) {
	for _, c := range []struct {
		format triggers.Format
		body   []byte
		want   string
	}{
		{triggers.JSON, []byte("\xef\xbb\xbf{ \"a\" : 1.50,\n\"a\":\"\\u0041\"} "), "{ \"a\" : 1.50,\n\"a\":\"\\u0041\"} "},
		{triggers.JSON, []byte("[1"), "rejected: invalid JSON: the body ends after byte 2, want ',' or ']'"},
		{triggers.Text, []byte("say \"é\"\t<\x00>"), `"say \"é\"\t<\u0000>"`},
		{triggers.Text, []byte{}, `""`},
		{triggers.Bytes, []byte{0xff, 0}, `"/wA="`},
		{triggers.JSON, nil, "null"}, {triggers.Text, nil, "null"}, {triggers.Bytes, nil, "null"},
	} {
		if got := answer(build(t, match.Config{}), c.format, &producer.Message{Body: c.body}); got != c.want {
			t.Errorf("%v %q: got %s, want %s", c.format, c.body, got, c.want)
		}
	}
}

func TestEmitSeesTheMessageAndOnlyAMatchingOne(t *testing.T) {
	trigger := build(t, match.Config{When: `body.ok`, Emit: `[stream, id, body.n]`})
	for body, want := range map[string]string{
		`{"ok":true,"n":null}`: `["orders","m1",null]`,
		`{"ok":true}`:          "rejected: emit: body.n is missing",
		`{"ok":false}`:         "",
		`{"ok":"true"}`:        "rejected: when: the result is a string, want true or false",
	} {
		if got := answer(trigger, triggers.JSON, &producer.Message{ID: "m1", Body: []byte(body)}); got != want {
			t.Errorf("%s: got %s, want %s", body, got, want)
		}
	}
}

func TestNewReportsBothExpressions(t *testing.T) {
	_, err := match.New(match.Config{When: "bdy.a", Emit: "{"})
	if err == nil || !strings.HasPrefix(err.Error(), "when: column 1") || !strings.Contains(err.Error(), "\nemit: ") {
		t.Errorf("got %v", err)
	}
}

func TestOneTriggerServesManyGoroutines(t *testing.T) {
	trigger := build(t, match.Config{Emit: `body.xs.map(x, {"a": 1, "b": 2}[x] + size([1] + body.xs))`})
	m := &producer.Message{Body: []byte(`{"xs":["b","a"]}`)}
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for range 200 {
				if got := answer(trigger, triggers.JSON, m); got != "[5,4]" {
					t.Error(got)
				}
			}
		})
	}
	callers.Wait()
}

func TestIdentity(t *testing.T) {
	identity, err := match.Identity("body.uuid", triggers.JSON)
	if err != nil {
		t.Fatal(err)
	}
	for body, want := range map[string]string{
		`{"uuid":"a"}`: "a", `{"uuid":7.0}`: "7", `{"uuid":""}`: "", `{"uuid":null}`: "", `{}`: "",
	} {
		if got, err := identity(&producer.Message{Body: []byte(body)}); got != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", body, got, err, want)
		}
	}
	if got, err := identity(&producer.Message{Body: []byte(`{"uuid":true}`)}); err == nil {
		t.Errorf("a bool gave the identity %q", got)
	}
	for _, source := range []string{"body.uuid", "headers", ""} {
		if _, err := match.Identity(source, triggers.Text); err == nil {
			t.Errorf("%q was accepted for a text stream", source)
		}
	}
}

func tenantCondition(i int) string {
	return fmt.Sprintf(`body.type == "order.created" && body.tenant == "t%d" && body.amount > 10`, i)
}

func order(tenant int) []byte {
	return fmt.Appendf(nil, `{"id":88213,"tenant":"t%d","type":"order.created","amount":129.5,"note":"%s"}`,
		tenant, strings.Repeat("n", 170))
}

func fleet(tb testing.TB, count int, condition func(int) string) ([]*match.Trigger, *route.Index) {
	tb.Helper()
	all, routes := make([]*match.Trigger, count), make([]route.Route, count)
	for i := range all {
		all[i] = build(tb, match.Config{When: condition(i)})
		routes[i] = all[i].Route(triggers.JSON)
	}
	return all, route.NewIndex(routes)
}

func TestAConditionOnFieldsAllocatesNothing(t *testing.T) {
	trigger := build(t, match.Config{When: tenantCondition(1) + ` && body.type.startsWith("o") && body.no == 1`})
	call := &triggers.Call{Message: &producer.Message{Body: order(1)}}
	if n := testing.AllocsPerRun(1000, func() { _ = trigger.Handle(t.Context(), call) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkCompile10000(b *testing.B) {
	var before, after runtime.MemStats
	all := make([]*match.Trigger, 10_000)
	build(b, match.Config{When: "true"})
	runtime.GC()
	runtime.ReadMemStats(&before)
	for b.Loop() {
		for i := range all {
			all[i] = build(b, match.Config{When: tenantCondition(i)})
		}
	}
	runtime.GC()
	runtime.ReadMemStats(&after)
	b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/1e6, "MB-kept")
	runtime.KeepAlive(all)
}

// BenchmarkValidateAndRoute is the cost of a message that wakes one trigger, before that trigger runs.
func BenchmarkValidateAndRoute(b *testing.B) {
	for _, count := range []int{10, 1000, 10_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			_, index := fleet(b, count, tenantCondition)
			bodies := make([][]byte, count)
			for i := range bodies {
				bodies[i] = order(i * 7919 % count)
			}
			var woken []int
			m := new(producer.Message)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				*m = producer.Message{Body: bodies[i%count]}
				woken, _ = index.Match(woken[:0], m)
				if len(woken) != 1 {
					b.Fatal(woken)
				}
			}
		})
	}
}

func BenchmarkHandle(b *testing.B) {
	for name, config := range map[string]match.Config{
		"no match":   {When: tenantCondition(2)},
		"body":       {When: tenantCondition(1)},
		"emit":       {When: tenantCondition(1), Emit: `{"order": body.id, "gross": body.amount * 1.2}`},
		"unroutable": {When: `body.amount * 2 > 1000 || body.tenant.endsWith("7")`},
	} {
		b.Run(name, func(b *testing.B) {
			trigger, m, call := build(b, config), &producer.Message{Body: order(1)}, new(triggers.Call)
			b.ReportAllocs()
			for b.Loop() {
				*call = triggers.Call{Message: m}
				_ = trigger.Handle(context.Background(), call)
			}
		})
	}
}
