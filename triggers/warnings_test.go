package triggers_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
	"github.com/triggerd/triggerd/triggers/heartbeat"
	"github.com/triggerd/triggerd/triggers/match"
	"github.com/triggerd/triggerd/triggers/silence"
)

func when(condition string) triggers.Trigger { return made(match.New(match.Config{When: condition})) }

func (r *rig) publishTimes(count int, body string) {
	r.publish(slices.Repeat([]string{body}, count)...)
}

func (r *rig) wantFieldWarnings(runner *triggers.Runner, phrases ...string) {
	r.Helper()
	time.Sleep(100 * time.Millisecond)
	synctest.Wait()
	wantWarnings(r, runner.Status().Streams[0].Diagnosis.Warnings, phrases...)
}

func TestWarningsAboutFields(t *testing.T) {
	const body = `{"type":"order","amount":5,"size":"0","paid":true,"note":null,"tags":["a"],"user":{"name":"x"}}`
	for condition, want := range map[string]string{
		`body.amuont > 100`: `trigger "t" reads body.amuont, which none of the last 1,000 messages has; ` +
			`did you mean body.amount?`,
		`body.usr.name == "y"`:                        "did you mean body.user.name?",
		`body.tags[3] == "y"`:                         "reads body.tags[3], which none",
		`body.tags.exists(t, t == body.wanted)`:       "reads body.wanted, which none",
		`has(body.user.age) && body.user.height > 1`:  "reads body.user.height",
		`headers.tennant == "y"`:                      "did you mean headers.tenant?",
		`body.size == 1`:                              "compares body.size with a number, but in the last 1,000 messages",
		`1 != body.size && body.type == "never"`:      "it is only ever a string; write int(body.size)",
		`body.size in [1, 2]`:                         "compares body.size with a number",
		`has(body.size) && body.size == 1`:            "compares body.size with a number",
		`body.amount == "5"`:                          "only ever a number; write string(body.amount)",
		`body.paid == "true"`:                         "only ever a boolean",
		`body.tags == "a"`:                            "write VALUE in body.tags",
		`body.type == "never" && body.amount > 1e9`:   "",
		`body.note == "y"`:                            "",
		`int(body.size) == 1`:                         "",
		`body.size == 1 || body.size == "1"`:          "",
		`type(body.size) == int && body.size == 1`:    "",
		`has(body.refund) && body.refund.amount > 1`:  "",
		`has(body.refund.amount)`:                     "",
		`body.?refund.amount.orValue(0) > 1`:          "",
		`body[?"refund"].hasValue()`:                  "",
		`"refund" in body && body.refund > 1`:         "",
		`has(headers.retry) && headers.retry == "y"`:  "",
		`"retry" in headers && headers["retry"] > ""`: "",
		`body.tags.exists(body, body == "z")`:         "",
	} {
		t.Run(condition, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				r.stream.Triggers = map[string]triggers.Trigger{"t": when(condition)}
				runner, stop := r.start()
				m := &producer.Message{Body: []byte(body), Headers: []producer.Header{{Name: "tenant", Value: []byte("x")}}}
				r.check(r.queue.Publish(r.Context(), slices.Repeat([]*producer.Message{m}, 1000)...))
				r.wantFieldWarnings(runner, slices.DeleteFunc([]string{want}, func(s string) bool { return s == "" })...)
				r.check(stop())
			})
		})
	}
}

func TestWarningsFollowExactlyTheLastThousandMessages(t *testing.T) {
	for name, padding := range map[string]int{"small": 0, "large": 2000} {
		t.Run(name, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				pad := `,"pad":"` + strings.Repeat("x", padding) + `"}`
				with, renamed := `{"amount":1`+pad, `{"total_amount":1`+pad
				r.stream.Triggers = map[string]triggers.Trigger{"t": when("body.amount == 100")}
				runner, stop := r.start()
				for range 2 {
					r.publishTimes(999, renamed)
					r.wantFieldWarnings(runner)
					r.publish(with)
				}
				r.publishTimes(999, renamed)
				r.publishTimes(5, "not JSON")
				r.wantFieldWarnings(runner)
				r.publish(renamed)
				r.wantFieldWarnings(runner, "did you mean body.total_amount?")
				r.publishTimes(1500, renamed)
				r.publish(with)
				r.publishTimes(999, renamed)
				r.wantFieldWarnings(runner)

				r.publishTimes(1000, `{"amount":"1"`+pad)
				r.wantFieldWarnings(runner, "only ever a string")
				r.check(runner.Apply(triggers.Change{Name: "t", Stream: "s", Trigger: when("int(body.amount) == body.n")}))
				r.publishTimes(999, with)
				r.wantFieldWarnings(runner)
				r.publish(with)
				r.wantFieldWarnings(runner, "reads body.n")
				r.check(stop())
			})
		})
	}
}

func TestWarningsCoverEveryExpressionOfEveryKind(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{
			"a": made(match.New(match.Config{When: "has(body.g)", Emit: "[body.g, body.emitted]"})),
			"b": made(burst.NewBatch(burst.BatchConfig{Messages: burst.Messages{Key: "body.k"}, MaxWait: time.Hour})),
			"c": made(silence.New(silence.Config{Key: "body.device", After: time.Hour})),
			"d": made(heartbeat.New(heartbeat.Config{Start: "body.begun", End: "body.ended", Every: time.Hour})),
		}
		runner, stop := r.start()
		r.publishTimes(1000, `{}`)
		r.wantFieldWarnings(runner, `"a" reads body.emitted`, `"b" reads body.k`, `"c" reads body.device`,
			`"d" reads body.begun`, `"d" reads body.ended`)
		r.check(stop())
	})
}

func TestWarningsStayFewWithManyTriggers(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = map[string]triggers.Trigger{}
		for n := range 50 {
			r.stream.Triggers[fmt.Sprintf("a%02d", n)] = when(fmt.Sprintf(`body.tennant == "%d"`, n))
			r.stream.Triggers[fmt.Sprintf("b%02d", n)] = when(fmt.Sprintf(`body.flags.f%d == 1`, n))
		}
		runner, stop := r.start()
		r.publishTimes(1000, `{"tenant":"x","flags":{"f0":0,"f1":0}}`)
		r.wantFieldWarnings(runner, slices.Concat(
			[]string{`triggers "a00", "a01", "a02" and 47 more read body.tennant`, "body.flags.f2,"},
			slices.Repeat([]string{"reads body.flags."}, 18), []string{"29 more fields"})...)
		r.check(stop())
	})
}
