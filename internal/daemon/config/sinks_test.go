package config_test

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/sink"
)

// relay is a kind of sink that passes outputs on.
type relay struct {
	To []string `key:"to"`
}

func (r *relay) Forwards() []string { return r.To }

func (r *relay) Sink(config.SinkEnvironment) (sink.Sink, error) {
	if len(r.To) > 3 {
		return nil, &decode.KeyError{Key: "to", Err: errors.New("too many")}
	}
	return nil, nil
}

func loadSinks(t *testing.T, text string) (c *config.Config, mistakes string) {
	t.Helper()
	o, path := options(), write(t, "streams: {s: {queue: {hosts: a}}}\n"+text)
	o.SinkKinds = []config.SinkKind{{Name: "relay", New: func() config.Destination { return new(relay) }}}
	c, err := config.Load(path, o)
	if err != nil {
		return nil, strings.ReplaceAll(err.Error(), filepath.Dir(path)+string(filepath.Separator), "")
	}
	return c, ""
}

func TestSinkGetsItsSettingsAndTheTriggersThatNameIt(t *testing.T) {
	c, mistakes := loadSinks(t, `
triggers: {a: {stream: s, to: ops}, b: {stream: s}, c: {schedule: {every: 1h}, to: [ops, ops]}}
sinks:
  ops: {relay: {}, start_at: latest, rate: 30/10m, on_error: skip, batch_size: 5, batch_wait: 1s, concurrency: 2}
`)
	if c == nil {
		t.Fatal(mistakes)
	}
	want := sink.Target{
		Triggers: []string{"a", "c"}, SkipHistory: true, Rate: 0.05, OnError: sink.Skip, Attempts: 3,
		Tuning:  sink.Tuning{BatchSize: 5, BatchWait: time.Second, Concurrency: 2},
		Backoff: 200 * time.Millisecond, MaxBackoff: 30 * time.Second,
	}
	got := c.Sinks[0].Target
	for _, trigger := range c.Triggers {
		if slices.Contains(trigger.To, "ops") {
			got.Triggers = append(got.Triggers, trigger.Name)
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

func TestUnknownSinksAndLoopsAreMistakes(t *testing.T) {
	_, got := loadSinks(t, `triggers: {t: {stream: s, to: [reprot]}}
sinks:
  report: {relay: {to: [a, b]}}
  a: {relay: {to: b}, rate: 10}
  b: {relay: {to: [c]}}
  c: {relay: {to: [a, c, nobody, b]}}
  empty: {}
`)
	want := `t.yaml:2: triggers.t.to: "reprot" names no sink; did you mean "report"?
t.yaml:5: sinks.a.rate: "10" is not a rate, such as 10/s, 500/h or 3/10m
t.yaml:7: sinks.c.relay.to: too many
t.yaml:7: sinks.c.relay.to: "nobody" names no sink; want report, a, b, c or empty
t.yaml:7: sinks.c: the sinks form a loop: a → b → c → a
t.yaml:7: sinks.c: the sinks form a loop: c → c
t.yaml:7: sinks.c: the sinks form a loop: b → c → b
t.yaml:8: sinks.empty: needs a destination: relay`
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
