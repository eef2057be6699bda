package config_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

func warningsOf(c *config.Config) string {
	var lines []string
	for _, warning := range c.Warnings() {
		lines = append(lines, warning.Message)
	}
	return strings.Join(lines, "\n")
}

func loadBuiltIn(t *testing.T, text string) *config.Config {
	t.Helper()
	c, err := config.Load(write(t, text), kindtest.BuiltIn())
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestASinkThatFeedsItsOwnStreamIsWarnedOf(t *testing.T) {
	const redis, kafka = `redis: {url: "redis://localhost", stream: a}`, `kafka: {brokers: "k1,k2", topics: "a,b"}`
	const outbox, folder = `outbox: {url: "postgres://u@db/app"}`, `directory: {path: in, exclude: "*.log"}`
	for _, c := range []struct {
		source, sink string
		loops        bool
	}{
		{redis, `redis: {url: "redis://u:p@127.0.0.1:6379/0", stream: a}`, true},
		{redis, `redis: {url: "redis://localhost/1", stream: a}`, false},
		{redis, `redis: {url: "redis://localhost", key_prefix: a}`, false},
		{kafka, `kafka: {brokers: "K2:9092", topic: b}`, true},
		{kafka, `kafka: {brokers: k3, topic: b}`, false},
		{outbox, `postgres: {url: "postgres://v@db:5432/app", table: public.triggerd_outbox}`, true},
		{outbox, `postgres: {url: "postgres://u@db/app"}`, false},
		{`file: {path: in/a}`, `file: {path: ./in/../in/a}`, true},
		{folder, `file: {path: in/a}`, true},
		{folder, `file: {path: in/a.log}`, false},
		{folder, `file: {path: in/below/a}`, false},
		{folder, `file: {path: a}`, false},
	} {
		loaded := loadBuiltIn(t, "streams: {s: {"+c.source+"}}\nsinks: {out: {"+c.sink+"}}")
		stored, err := loaded.ParseTrigger("t", []byte("{stream: s, to: out}"))
		if err != nil || warningsOf(loaded) != "" {
			t.Fatalf("with no trigger: %v, %s", err, warningsOf(loaded))
		}
		got := warningsOf(loaded.WithTriggers(slices.Values([]*config.Trigger{&stored})))
		if strings.Contains(got, `stream "s" → trigger "t" → sink "out" → stream "s"`) != c.loops {
			t.Errorf("%s into %s: the warnings are %q", c.sink, c.source, got)
		}
	}
}

func TestALoopIsFollowedThroughTasksAndDeadLetters(t *testing.T) {
	got := warningsOf(loadBuiltIn(t, `
streams:
  a: {kafka: {brokers: k, topics: a, dead_letter_topic: b}}
  b: {kafka: {brokers: k, topics: b}}
triggers: {t: {stream: b, to: job}}
sinks:
  job: {task: {command: [go], to: back}}
  back: {kafka: {brokers: k, topic: a}}`))
	const want = `stream "a" → its dead letters → stream "b" → trigger "t" → sink "job" → sink "back" → stream "a"`
	if !strings.Contains(got, want) {
		t.Errorf("the warnings are %q", got)
	}
}

func TestAVariableThatEndsInALineBreak(t *testing.T) {
	path := write(t, `streams: {s: {queue: {hosts: "${H}", label: "<${L}>", auth: {password: "${P}"}}}}`)
	load := func() *config.Config {
		c, err := config.Load(path, options("H=h\r\n", "L=name\n", "P=hunter2\n", "TRIGGERD_STORE=x.db\n"))
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	c := load()
	q := c.Streams[0].Broker.(*queue)
	if q.Hosts[0] != "h" || q.Label != "<name>" || q.Auth.Password != "hunter2\n" || filepath.Base(c.Store) != "x.db" {
		t.Errorf("got %+v, %+v and %q", q, q.Auth, c.Store)
	}
	for _, want := range []string{"L ends in a line break, which is ignored", "P ends in a line break, which is kept"} {
		if !strings.Contains(warningsOf(c), want) {
			t.Errorf("the warnings are %q", warningsOf(c))
		}
	}
	if os.WriteFile(c.Store+"\n", nil, 0o600) == nil && load().Store != c.Store+"\n" {
		t.Error("a store that has the line break in its name is abandoned")
	}
}

func TestAStoresURLAndOddSpacesAreReportedAtTheirLines(t *testing.T) {
	for text, want := range map[string]string{
		"store: postgres://db/app?gssencmode=require":                    "t.yaml:1: store: in the URL: this value of gss",
		"log:\u00a0\n\n# why\n\n  level: info\n":                         "t.yaml:1: invalid YAML: the colon or dash",
		"log:\n  level:\u202finfo\n":                                     "t.yaml:2: invalid YAML: the colon or dash",
		"log:\n  format: json\n  level:\u00a0info\n\n\nstore: a\n":       "t.yaml:3: invalid YAML: the colon or dash",
		"log:\n\u2003level: info":                                        "2: this line is indented with a special",
		"x-a: |\n  b:\u00a0c\nlog: {level: info\nstore: a\nhttp: {}\n\n": "invalid YAML: did not find",
	} {
		if _, err := config.Load(write(t, text), kindtest.BuiltIn()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestEveryExpressionIsWarnedOfOnce(t *testing.T) {
	const zone = `'string(time.getHours("Mars/Base"))'`
	loaded := loadBuiltIn(t, `
streams: {s: {file: {path: in}, id: `+zone+`}}
sinks: {out: {webhook: {url: "http://localhost", body: 'event.time.getHours("Mars/Base")'}}}
triggers:
  quiet: {stream: s, debounce: {key: `+zone+`, quiet: 1s}}
  a: &folded
    stream: s
    when: >
      body.a == 1 // the first
      && body.b == 2
  b: *folded
  kept:
    stream: s
    when: |
      body.a == 1 // the first
      && body.b == 2
`)
	got := strings.Split(warningsOf(loaded), "\n")
	want := []string{
		"stream s: id: unknown time zone", "sink out: webhook.body: unknown time zone",
		"trigger quiet: debounce.key: unknown time zone", "trigger a and 1 more: when: a // comment",
	}
	if !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("got %q, want %q", got, want)
	}
}
