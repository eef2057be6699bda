package all_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
)

// loadSinks returns the mistakes in a file that has only sinks, each starting with its line.
func loadSinks(t *testing.T, text string, environ ...string) []string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "t.yaml")
	if err := os.WriteFile(path, []byte(text+"\ntriggers: {tick: {schedule: {every: 1h}}}"), 0o600); err != nil {
		t.Fatal(err)
	}
	options := kindtest.BuiltIn()
	options.Environ = environ
	if _, err := config.Load(path, options); err != nil {
		return strings.Split(strings.ReplaceAll(err.Error(), path+":", ""), "\n")
	}
	return nil
}

func TestThePagesExamplesLoadAndStartNothing(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	for _, name := range []string{"webhook", "airflow", "file", "kafka", "postgresql", "redis", "mongodb"} {
		page, err := os.ReadFile("../../../../docs/reference/sinks/" + name + ".md")
		example := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindSubmatch(page)
		if example == nil {
			t.Fatal("no example for", name, err)
		}
		if mistakes := loadSinks(t, string(example[1]), "TOKEN=t", "PASSWORD=p"); mistakes != nil {
			t.Error(mistakes)
		}
	}
}

func TestMistakesAreReportedOnceAtTheirKeys(t *testing.T) {
	got := loadSinks(t, `sinks:
  a:
    webhook:
      url: localhost/hunter2
      body: event.dat
      headers: {Idempotency-Key: hunter2}
      signing_secrets: "${EMPTY}"
      refused_on: [4xx, 99]
  b: {webhook: {signing_secrets: hunter2}}
  c: {file: {}}
  d: {kafka: {brokers: localhost, topic: a/b, key: body.k, sasl: {mechanism: plain, password: hunter2}}}
  e: {postgres: {url: "postgres://u:hunter2/x@localhost", table: a.b.c}}
  f:
    redis:
      url: redis://localhost
      stream: s
      fields:
        who: evnt.key
      ttl: 1h
  g: {mongodb: {url: "mongodb://u:hunter2@localhost", tls: {cert_file: x}}}
  h: {airflow: {url: "http://localhost", token: hunter2, dag: d, asset: a}}`, "EMPTY=")
	want := []string{
		"4: sinks.a.webhook.url: want http://",
		`5: sinks.a.webhook.body: column 1: an event has no field "dat"`,
		"6: sinks.a.webhook.headers: Idempotency-Key is set by",
		"7: sinks.a.webhook.signing_secrets: is empty",
		`8: sinks.a.webhook.refused_on: "4xx" is not a status`,
		"8: sinks.a.webhook.refused_on: 99 is not a status",
		`9: sinks.b.webhook: "url" is required`,
		"9: sinks.b.webhook.signing_secrets: want whsec_",
		`10: sinks.c.file: "path" is required`,
		`11: sinks.d.kafka.sasl: "username" is required`,
		`11: sinks.d.kafka.key: column 1: unknown name "body"`,
		`11: sinks.d.kafka.topic: "a/b" is not a topic`,
		"12: sinks.e.postgres.url: the URL is malformed",
		"12: sinks.e.postgres.table: want a name",
		`18: sinks.f.redis.fields.who: column 1: unknown name "evnt"; did you mean "event"?`,
		"19: sinks.f.redis.ttl: has no effect without key_prefix",
		`20: sinks.g.mongodb: "database" is required`,
		"20: sinks.g.mongodb.tls: cert_file and key_file go together",
		"21: sinks.h.airflow.dag: give exactly one",
	}
	if report := strings.Join(got, "\n"); !slices.EqualFunc(got, want, strings.HasPrefix) ||
		strings.Contains(report, "hunter2") {
		t.Errorf("got:\n%s", report)
	}
}
