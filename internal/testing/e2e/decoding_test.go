package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/registrytest"
)

const countSchema = `{"type":"record","name":"Count","fields":[{"name":"n","type":"long"}]}`

func gzipped(t *testing.T, body []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write(body)
	must(t, errors.Join(err, w.Close()))
	return out.Bytes()
}

func TestRealSerializersFireTheTriggersThatTheirJSONWould(t *testing.T) {
	t.Parallel()
	cluster, _ := kafkatest.StartReal(t, kafkatest.ApacheOptions{Settings: []string{"group.initial.rebalance.delay.ms=0"}})
	registry := registrytest.Start(t)
	cluster.CreateTopic("framed", 1)
	cluster.CreateTopic("plain", 1)
	bytesOf := func(text *string) []byte {
		if text == nil {
			return nil
		}
		return []byte(*text)
	}
	for _, r := range registry.Serialize() {
		framed := &kgo.Record{Topic: "framed", Key: r.Key, Value: r.Value}
		for name, value := range r.Headers {
			framed.Headers = append(framed.Headers, kgo.RecordHeader{Key: name, Value: value})
		}
		cluster.ProduceRecords(framed, &kgo.Record{Topic: "plain", Key: bytesOf(r.PlainKey), Value: bytesOf(r.PlainValue)})
	}

	fired := func(topic, decoder string) (events []string, counts map[string]int) {
		p := daemontest.New(t, `
streams:
  s:
    kafka: {brokers: %q, topics: [%s], group: %[2]s}
    %s
triggers:
  all: {stream: s, emit: body}
  paid: {stream: s, when: 'body.status == "PAID"', emit: body.id}
  acme: {stream: s, when: 'body.customer.name == "Acme"', emit: key}
  cheap: {stream: s, when: body.price > 0 && body.price < 0.5, emit: body.price}
  largest: {stream: s, when: body.id == 9223372036854775807}
  zero: {stream: s, when: body.count == 0}
  changed: {stream: s, when: 'body.op == "u" && body.after.email.endsWith(".com")', emit: body.after}
  deleted: {stream: s, when: body == null, emit: json.parse(key).value().id}
`, cluster.Brokers[0], topic, decoder)
		p.MustRun("run", "--drain")
		if dead := p.Rows("dead", "list"); len(dead) > 0 {
			t.Errorf("%s has the dead letters %+v", topic, dead)
		}
		counts = map[string]int{}
		for _, row := range p.Rows("events") {
			events = append(events, fmt.Sprintf("%s %s %s", row.Trigger, row.Key, row.Data))
			counts[row.Trigger]++
		}
		slices.Sort(events)
		return events, counts
	}
	want, _ := fired("plain", "")
	got, counts := fired("framed", fmt.Sprintf("schema_registry: {url: %q}", registry.URL))
	wantCounts := map[string]int{
		"all": 20, "paid": 4, "acme": 4, "cheap": 2, "largest": 2, "zero": 2, "changed": 2, "deleted": 2,
	}
	if diff := cmp.Diff(want, got) + cmp.Diff(wantCounts, counts); diff != "" {
		t.Error(diff)
	}
}

func TestARegistrysOutageHoldsTheStreamAndAMissingSchemaCanBeRetried(t *testing.T) {
	t.Parallel()
	cluster, registry := kafkatest.Start(t), registrytest.Start(t)
	cluster.CreateTopic("counts", 1)
	cluster.CreateTopic("rejects", 1)
	id := registry.Register("counts-value", sr.TypeAvro, countSchema)
	unknown := gzipped(t, registrytest.Frame(id+1, "\x08"))
	for _, body := range [][]byte{
		registrytest.Frame(id, "\x02"), gzipped(t, registrytest.Frame(id, "\x04")), unknown, []byte(`{"n":3}`),
	} {
		cluster.ProduceRecords(&kgo.Record{Topic: "counts", Value: body})
	}
	p := daemontest.New(t, `
streams:
  s:
    kafka: {brokers: %q, topics: [counts], group: g, dead_letter_topic: rejects}
    schema_registry: {url: %q, username: al, password: "${PASSWORD}"}
    compression: [gzip, zstd]
triggers:
  all: {stream: s, emit: body.n}
`, cluster.Brokers[0], registry.URL)
	p.Env = []string{"PASSWORD=opensesame"}

	registry.SetFront(registrytest.Answering(http.StatusUnauthorized, "opensesame is wrong"))
	daemon := p.Start("run")
	daemon.AwaitGet("/v1/status", http.StatusOK, "check the credentials")
	if _, status := daemon.Get("/v1/status"); strings.Contains(status+daemon.Stderr(), "opensesame") {
		t.Error("the password is shown")
	}
	if dead := p.Rows("dead", "list"); len(dead) > 0 {
		t.Errorf("the outage made the dead letters %+v", dead)
	}

	registry.SetFront(nil)
	cluster.AwaitCommitted("g", "counts", map[int32]int64{0: 4})
	p.WantEvents("all 1", "all 2", "all 3")
	if dead := p.Rows("dead", "list"); len(dead) != 1 || !strings.Contains(dead[0].Reason, "names schema 2") {
		t.Errorf("the dead letters are %+v", dead)
	}
	if got := cluster.Read("rejects", 1)[0].Value; !bytes.Equal(got, unknown) {
		t.Errorf("the dead-letter topic has %q", got)
	}

	registry.Register("other-value", sr.TypeAvro, strings.Replace(countSchema, "Count", "Other", 1))
	daemon.Await("the retried message's event", func() bool {
		p.Run("dead", "retry", "--all")
		return len(p.Rows("events")) == 4
	})
	daemon.Stop()
	p.WantEvents("all 1", "all 2", "all 3", "all 4")
}

func TestCommandsDecodeAndNeedSecretsOnlyToDoSo(t *testing.T) {
	t.Parallel()
	cluster, registry := kafkatest.Start(t), registrytest.Start(t)
	cluster.CreateTopic("counts", 1)
	framed := registrytest.Frame(registry.Register("counts-value", sr.TypeAvro, countSchema), "\x02")
	cluster.ProduceRecords(&kgo.Record{Topic: "counts", Value: framed})
	encoded := base64.StdEncoding.EncodeToString(framed)
	p := daemontest.New(t, `
streams:
  s:
    kafka: {brokers: %q, topics: [counts], group: g, start_at: latest}
    schema_registry: {url: "${REGISTRY}"}
triggers:
  one: {stream: s, when: body.n == 1, emit: body.n}
`, cluster.Brokers[0])
	const cases = "cases: {c: {messages: [%s], events: [{trigger: one, data: 1}]}}"
	p.Write("plain.yaml", fmt.Sprintf(cases, "{body: {n: 1}}"))
	p.Write("framed.yaml", fmt.Sprintf(cases, "{body_base64: "+encoded+"}"))

	p.MustRun("test", "plain.yaml")
	if result := p.Run("test", "framed.yaml"); result.Code == 0 || !strings.Contains(result.Stdout, "REGISTRY") {
		t.Errorf("without the variable: %+v", result)
	}
	p.Env = []string{"REGISTRY=" + registry.URL}
	p.MustRun("check")
	if got := registry.Requests.Load(); got != 0 {
		t.Errorf("%d requests before any framed body", got)
	}
	p.MustRun("test", "framed.yaml")

	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", http.StatusOK)
	status, answer := daemon.Ask("POST", "/v1/try", fmt.Sprintf(`{"stream":"s","body_base64":%q}`, encoded),
		"Content-Type: application/json")
	if status != http.StatusOK || !strings.Contains(answer, `"fired":1`) {
		t.Errorf("try answered %d %s", status, answer)
	}
	daemon.Stop()
	p.MustRun("replay", "one", "--from", "start")
	p.WantEvents("one 1")
}

func TestAReloadReadsAChangedSchemaFile(t *testing.T) {
	t.Parallel()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("counts", 1)
	p := daemontest.New(t, `
streams:
  s:
    kafka: {brokers: %q, topics: [counts], group: g}
    schema_file: {path: count.avsc}
triggers:
  all: {stream: s}
`, cluster.Brokers[0])
	p.Write("count.avsc", countSchema)
	daemon := p.Start("run")
	cluster.Produce("counts", 0, "\x02")
	cluster.AwaitCommitted("g", "counts", map[int32]int64{0: 1})

	p.Write("count.avsc", strings.Replace(countSchema, `"n"`, `"m"`, 1))
	daemon.Signal(syscall.SIGHUP)
	daemon.Await("an event by the new schema", func() bool {
		cluster.Produce("counts", 0, "\x04")
		return strings.Contains(p.MustRun("events"), `{"m":2}`)
	})
	daemon.Stop()
}

func TestCheckNamesTheMistakesOfDecoders(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `streams:
  a: {file: {path: a}, format: text, schema_registry: {url: "http://127.0.0.1:1"}}
  b: {file: {path: b}, schema_registry: {url: "registry:8081"}}
  c: {file: {path: c}, schema_registry: {url: "http://127.0.0.1:1", username: al, token: opensesame}}
  d: {file: {path: d}, schema_file: {path: bad.proto}}
  e: {file: {path: e}, schema_file: {path: absent.avsc}}
  f: {file: {path: f}, compression: gzp}
  g: {file: {path: g}, schema_registry: {username: al}}
  h: {file: {path: h}, format: text, compression: gzip}
`)
	p.Write("bad.proto", "syntax = \"proto3\";\nmessage M {\n  Nope n = 1;\n}\n")
	result := p.Run("check")
	result.Want(t, 2,
		":2: streams.a: schema_registry gives JSON", ":3: streams.b.schema_registry.url: want http://",
		":4: streams.c.schema_registry: give only one of", ":5: streams.d.schema_file.path: bad.proto:3:3: ",
		"absent.avsc: no such file", ":7: streams.f.compression", `:8: streams.g.schema_registry: "url" is required`)
	if strings.Count(result.Stderr, "streams.") != 7 {
		t.Errorf("want seven mistakes:\n%s", result.Stderr)
	}
}
