package all_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/redistest"
)

func TestRedisSettingsReachTheBroker(t *testing.T) {
	server := redistest.Start(t, redistest.Options{})
	server.Do("XADD", "users", "*", "payload", "[1]", "user", "u7")
	_, m := firstMessage(t, map[string]string{"t.yaml": fmt.Sprintf(`streams: {s: {redis: {url: "redis://%s",
  password: %q, stream: users, group: g, consumer: me, body_field: payload, key_field: user}}}`,
		server.Client.Options().Addr, server.Password)})
	pending := must(server.Client.XPending(t.Context(), "users", "g").Result())
	if string(m.Body) != "[1]" || string(m.Key) != "u7" || pending.Consumers["me"] != 1 {
		t.Errorf("got body %q and key %q, with %+v pending", m.Body, m.Key, pending)
	}
}

func TestRedisOutboxAndDirectoryMistakesAreReportedAtTheirKeys(t *testing.T) {
	_, report := load(t, map[string]string{"t.yaml": `streams:
  a: {redis: {url: "redis://u:hunter2/x@host", stream: s, lease: 1ms}}
  b: {redis: {url: "redis://:hunter2@host", stream: s, dead_letter_stream: s, group: other}}
  c: {redis: {url: "redis://:hunter2@host", stream: s}}
  d: {redis: {url: "redis://host:6379/0", stream: s}}
  e: {outbox: {url: "postgres://u:hunter2/x@host/db", table: a.b.c}}
  f: {outbox: {url: "postgres://u:hunter2@host/db"}}
  g: {outbox: {url: "postgres://v@host/db"}}
  h: {directory: {path: in, glob: "[a", exclude: [a/b]}}
`})
	want := []string{
		"2: streams.a.redis.url: the URL is malformed", "2: streams.a.redis.lease:",
		"3: streams.b.redis.stream: dead-letter", `5: streams.d: stream "c" also reads`,
		"6: streams.e.outbox.url: the URL is malformed", "6: streams.e.outbox.table:",
		`8: streams.g: stream "f" also reads`, "9: streams.h.directory.glob:", "9: streams.h.directory.exclude:",
	}
	if strings.Count(report, "t.yaml:") != len(want) || strings.Contains(report, "hunter2") ||
		slices.ContainsFunc(want, func(line string) bool { return !strings.Contains(report, "t.yaml:"+line) }) {
		t.Errorf("got:\n%s", report)
	}
}
