package config_test

import (
	"fmt"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const twoStreams = "streams: {s: {queue: {hosts: a}}, text: {queue: {hosts: b}, format: text}}\ntriggers:\n"

func TestEachKindOfTriggerIsBuilt(t *testing.T) {
	c := load(t, twoStreams+`
  a: {stream: s, silence: {key: body.device, after: 60s}}
  b: {stream: s, heartbeat: {key: body.player, start: body.type == "start", end: body.type == "end", every: 30s}}
  c: {stream: s, debounce: {quiet: 1s}}
  d: {stream: text, cooldown: {key: body, for: 1m}}
  e: {stream: s, batch: {max_wait: 1m}}
  f: {schedule: {cron: "@daily"}}
`)
	var got []string
	for _, trigger := range c.Triggers {
		got = append(got, fmt.Sprintf("%T %T", trigger.Trigger, trigger.Clock))
	}
	want := []string{
		"*silence.Trigger <nil>", "*heartbeat.Trigger <nil>", "*burst.Debounce <nil>", "*burst.Cooldown <nil>",
		"*burst.Batch <nil>", "<nil> *schedule.Trigger",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestMistakesInKindsAreReportedOnceAtTheirKeys(t *testing.T) {
	got := mistakes(t, twoStreams+`  a: {stream: s, silence: {key: bdy.device}}
  b:
    stream: text
    heartbeat:
      start: body.type == "start"
      every: 30
  c: {stream: s, debounce: {quiet: 1m, max_wait: 1s}, batch: {max_wait: 1s}}
  d: {stream: s, schedule: {cron: "* * *", time_zone: Mars}}
  e: {schedule: {every: 1h, cron: "@daily"}}
  f: {cooldown: {for: 1s}}
`)
	want := `t.yaml:3: triggers.a.silence: "after" is required
t.yaml:3: triggers.a.silence.key: column 1: unknown name "bdy"; did you mean "body"?
t.yaml:7: triggers.b.heartbeat.start: column 5: type 'string' does not support field selection ` +
		`(the stream's format is text, so body is a string)
t.yaml:8: triggers.b.heartbeat.every: "30" needs a unit: ms, s, m, h or d
t.yaml:9: triggers.c: has both debounce and batch; a trigger is of one kind
t.yaml:9: triggers.c.debounce.max_wait: must not be shorter than quiet
t.yaml:10: triggers.d.stream: a schedule watches no stream
t.yaml:10: triggers.d.schedule.time_zone: is not the name of a zone, such as Europe/Berlin or America/New_York
t.yaml:10: triggers.d.schedule.cron: want five fields from minute to day of the week, or six with seconds first; found 3
t.yaml:11: triggers.e.schedule.every: give either this or cron
t.yaml:12: triggers.f: "stream" is required`
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
