package expr_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/persist"
)

var event = persist.Event{
	ID: persist.EventID("orders", "p0-17", "big", 0), Trigger: "big", Stream: "orders", MessageID: "p0-17",
	Key: []byte("k\xff"), Time: time.Date(2026, 1, 2, 4, 4, 5, 678900000, time.FixedZone("", 3600)), Data: []byte(sample),
}

// shown gives the result of compiling and evaluating, or the error of either.
func shown[Program, Result any](
	compile func(string, expr.Subject, *expr.Vars) (Program, error),
	evaluate func(Program, ...persist.Event) (Result, error),
	format, source string, subject expr.Subject, events ...persist.Event,
) string {
	program, err := compile(source, subject, nil)
	if err != nil {
		return "does not compile: " + err.Error()
	}
	result, err := evaluate(program, events...)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf(format, result)
}

func TestEventValues(t *testing.T) {
	for source, want := range map[string]string{
		`event`: string(event.AppendJSON(nil)),
		`[event.trigger, event.stream, event["message_id"], event.key_base64]`: `["big","orders","p0-17","a/8="]`,
		`event.id == "` + event.ID.String() + `"`:                              `true`,
		`event.time + duration("1h")`:                                          `"2026-01-02T04:04:05.678Z"`,
		`[event.time.getHours(), event.time > timestamp(event.data.at)]`:       `[3,true]`,
		`[has(event.to), has(event.time), event.?to.orValue("-")]`:             `[false,true,"-"]`,
		`[event.data.price, event.data.max, event.data.nil]`:                   `[19.90,18446744073709551615,null]`,
		`[event.data.n / 2, event.data.f == 7, event.data.s in ["acme"]]`:      `[3.5,true,true]`,
		`event.data.s.startsWith("ac") && event.trigger == "big"`:              `true`,
		`event.data.gone`: `event.data.gone is missing`,
		`event.time.gone`: `event.time.gone is missing`,
		`event.dat == 1`:  `does not compile: column 1: an event has no field "dat"; did you mean "data"?`,
		`has(event.order)`: `does not compile: column 5: an event has no field "order"; ` +
			`what it carries is under event.data`,
		`body.n`: `does not compile: column 1: unknown name "body"; the only variable here is event, ` +
			`and a string needs quotes`,
		`events`: `does not compile: column 1: unknown name "events"; did you mean "event"?`,
	} {
		if got := shown(expr.CompileEventValue, (*expr.EventValue).JSON, "%s", source, expr.OneEvent, event); got != want {
			t.Errorf("%s\n got %s\nwant %s", source, got, want)
		}
	}
	if _, err := expr.CompileValue("event.id", nil); err == nil {
		t.Error("a trigger's expression can see event")
	}
}

func TestEventText(t *testing.T) {
	for source, want := range map[string]string{
		`"user:" + string(event.data.big)`: `user:9007199254740993`,
		`event.data.f`:                     `7`,
		`event.data.wide`:                  `123456789012345678901234567890`,
		`event.data.n * 2.0`:               `14`,
		`event.data.yes`:                   `true`,
		`event.time`:                       `2026-01-02T03:04:05.678Z`,
		`event.data.o`:                     `{"b":1,"a":{"x":null}}`,
		`{"p": event.data.price}`:          `{"p":19.90}`,
		`event.data.nil`:                   `the value is null, which has no text`,
		`string(event.data.nil)`:           `event.data.nil is missing or null`,
		`event.data.gone`:                  `event.data.gone is missing or null`,
	} {
		if got := shown(expr.CompileEventText, (*expr.EventText).Text, "%s", source, expr.OneEvent, event); got != want {
			t.Errorf("%s\n got %s\nwant %s", source, got, want)
		}
	}
}

func TestEventTexts(t *testing.T) {
	other := persist.Event{Time: event.Time.Add(time.Second), Data: []byte(`{"n": "$(id)\u0000\n"}`)}
	for _, c := range []struct {
		subject      expr.Subject
		source, want string
	}{
		{expr.OneEvent, `[string(event.data.n), "-x", event.data.price]`, `["7" "-x" "19.90"]`},
		{expr.OneEvent, `event.data.xs`, `["3" "1.5" "2"]`},
		{expr.OneEvent, `[?event.data.?gone]`, `[]`},
		{expr.OneEvent, `[event.data.gone]`, `event.data.gone is missing or null`},
		{expr.OneEvent, `event.data.holes`, `element 0: the value is null, which has no text`},
		{expr.OneEvent, `event.data.s`, `the result is a string, want a list`},
		{expr.OneEvent, `"a"`, `does not compile: the result has type string, want a list`},
		{expr.Window, `events.map(e, e.data.n)`, `["7" "$(id)\x00\n"]`},
		{expr.Window, `[size(events), events[1].time - events[0].time]`, `["2" "1s"]`},
		{expr.Window, `[event.id]`, `does not compile: column 2: unknown name "event"; did you mean "events"?`},
	} {
		events := []persist.Event{event}
		if c.subject == expr.Window {
			events = append(events, other)
		}
		got := shown(expr.CompileEventTexts, (*expr.EventTexts).Texts, "%q", c.source, c.subject, events...)
		if got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.source, got, c.want)
		}
	}
}
