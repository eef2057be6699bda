package config_test

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// queue is a kind of broker with one key of every sort.
type queue struct {
	Hosts []string      `key:"hosts,required,commas"`
	Label string        `key:"label"`
	Spool string        `key:"spool,path"`
	Wait  time.Duration `key:"wait" default:"5s"`
	Auth  *auth         `key:"auth,toggle"`
}

type auth struct {
	User     string `key:"user" default:"guest"`
	Password string `key:"password,secret"`
}

func (q *queue) Opener(config.Environment) (producer.Opener, error) {
	var errs []error
	if len(q.Hosts) == 0 || strings.HasPrefix(q.Hosts[0], "bad") {
		errs = append(errs, &decode.KeyError{Key: "hosts", Err: fmt.Errorf("cannot use %q", q.Hosts)})
	}
	if q.Auth != nil && q.Auth.User == "careless" {
		errs = append(errs, fmt.Errorf("%q is too short", q.Auth.Password))
	}
	return nil, errors.Join(errs...)
}

func options(environ ...string) config.Options {
	newQueue := func() config.Broker { return new(queue) }
	kinds := []config.Kind{{Name: "queue", New: newQueue}, {Name: "topic", New: newQueue}}
	return config.Options{Environ: environ, Kinds: kinds, TriggerKinds: kindtest.BuiltIn().TriggerKinds}
}

func write(tb testing.TB, text string) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "t.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

func load(t *testing.T, text string, environ ...string) *config.Config {
	t.Helper()
	c, err := config.Load(write(t, text), options(environ...))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// mistakes returns the report, with the file's folder left out.
func mistakes(t *testing.T, text string, environ ...string) string {
	t.Helper()
	path := write(t, text)
	c, err := config.Load(path, options(environ...))
	if _, ok := errors.AsType[decode.Mistakes](err); !ok || c != nil {
		t.Errorf("%.200q: got %v, want mistakes", text, err)
		return ""
	}
	return strings.ReplaceAll(err.Error(), filepath.Dir(path)+string(filepath.Separator), "")
}

func fire(t *testing.T, trigger config.Trigger, body string) string {
	t.Helper()
	call := &triggers.Call{Message: &producer.Message{Body: []byte(body)}}
	if err := trigger.Trigger.Handle(t.Context(), call); err != nil || len(call.Fired()) == 0 {
		return ""
	}
	return string(call.Fired()[0].Data)
}

func TestDefaults(t *testing.T) {
	path := write(t, "streams: {s: {queue: {hosts: a}}}")
	t.Chdir(filepath.Dir(path))
	got, err := config.Load("t.yaml", options())
	want := &config.Config{
		Dir:   filepath.Dir(path),
		Store: filepath.Join(filepath.Dir(path), "triggerd.db"), Retention: 7 * 24 * time.Hour,
		HTTP: config.HTTP{Listen: "127.0.0.1:7450"}, Log: config.Log{Level: slog.LevelInfo, Format: "auto"},
		Cluster: config.Cluster{Lease: 30 * time.Second}, ShutdownTimeout: 30 * time.Second, DrainTimeout: 30 * time.Second,
		StallAfter: time.Minute, BufferMemory: 256 << 20,
		Streams: []config.Stream{{
			Name: "s", Kind: "queue", Broker: &queue{Hosts: []string{"a"}, Wait: 5 * time.Second},
			MaxBodyBytes: 16 << 20, MaxDepth: 256, MaxParts: 10_000,
		}},
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), ignoreDerived); diff != "" || err != nil {
		t.Error(err, diff)
	}
}

var ignoreDerived = cmp.Options{
	cmpopts.IgnoreUnexported(config.Config{}, config.Stream{}, config.Trigger{}), cmpopts.IgnoreTypes(config.Digest(0)),
	cmpopts.IgnoreFields(config.Config{}, "Sources"),
}

func TestEveryKey(t *testing.T) {
	path := write(t, `
store: PostgreSQL://u:p@db/x
retention: forever
http: {listen: "127.0.0.1:7450"}
log: {level: DEBUG, format: json}
cluster: {lease: 1m}
shutdown_timeout: 5s
drain_timeout: 2h
buffer_memory: 64MiB
streams:
  z:
    topic: {hosts: [a, "[::1]:9"], label: 007, spool: ../spool, auth: true}
    format: text
    id: headers.uuid
    max_body_size: 1MB
    max_depth: 8
  a: {queue: {hosts: "[::1]:9, b", auth: no}}
triggers:
  second: {stream: a, when: body.n > 1, emit: '[body.n]'}
  first: {stream: z}
`)
	got, err := config.Load(path, options())
	if err != nil {
		t.Fatal(err)
	}
	id, err := got.Streams[0].Identity(&producer.Message{Headers: []producer.Header{{Name: "uuid", Value: []byte("u")}}})
	if id != "u" || err != nil {
		t.Errorf("identity %q, %v", id, err)
	}
	if a, b := fire(t, got.Triggers[0], `{"n":2}`), fire(t, got.Triggers[0], `{"n":1}`); a != "[2]" || b != "" {
		t.Errorf("fired %q and %q", a, b)
	}
	got.Streams[0].Identity = nil
	want := &config.Config{
		Dir:   filepath.Dir(path),
		Store: "postgresql://u:p@db/x", HTTP: config.HTTP{Listen: "127.0.0.1:7450", ListenSet: true},
		Log: config.Log{Level: slog.LevelDebug, Format: "json"}, Cluster: config.Cluster{Lease: time.Minute},
		ShutdownTimeout: 5 * time.Second, DrainTimeout: 2 * time.Hour, StallAfter: time.Minute, BufferMemory: 64 << 20,
		Streams: []config.Stream{{
			Name: "z", Kind: "topic", Format: triggers.Text, MaxBodyBytes: 1e6, MaxDepth: 8, MaxParts: 10_000,
			Broker: &queue{
				Hosts: []string{"a", "[::1]:9"}, Label: "007", Spool: filepath.Join(path, "../../spool"),
				Wait: 5 * time.Second, Auth: &auth{User: "guest"},
			},
		}, {
			Name: "a", Kind: "queue", MaxBodyBytes: 16 << 20, MaxDepth: 256, MaxParts: 10_000,
			Broker: &queue{Hosts: []string{"[::1]:9", "b"}, Wait: 5 * time.Second},
		}},
		Triggers: []config.Trigger{{Name: "second", Kind: "match", Stream: "a"}, {Name: "first", Kind: "match", Stream: "z"}},
	}
	built := cmpopts.IgnoreFields(config.Trigger{}, "Trigger", "Definition")
	if diff := cmp.Diff(want, got, built, ignoreDerived); diff != "" {
		t.Error(diff)
	}
}

func TestEveryMistakeIsReportedOnceAndInOrder(t *testing.T) {
	got := mistakes(t, `triggers:
  a: {stream: ordrs}
  b: {strem: orders, wen: x}
  c:
    stream: logs
    when: body.level == "error"
    emit: {"a": body}
  d:
    stream: orders
    when: |
      body.a == 1 &&
        bdy.b == 2
    emit: body.a.uper()
  d: {}
  e f: {stream: orders, when: , emti: x}
streams:
  orders:
    queue:
      host: a
      wait: 30
    format: jsn
  logs:
    format: text
    id: body.id
    topic:
      hosts: bad
  none: {max_depth: 0}
  typo: {qeue: {hosts: a}}
  both: {queue: {}, topic: {hosts: "${HOSTS}"}}
http: {listen: 7450}
store: mysql://db
snks: {}
log: debug
`, "TRIGGERD_STREAMS__ORDERS__QUEUE__LABLE=x")
	want := `t.yaml:2: triggers.a.stream: "ordrs" names no stream; did you mean "orders"?
t.yaml:3: triggers.b: unknown key "strem"; did you mean "stream"?
t.yaml:3: triggers.b: unknown key "wen"; did you mean "when"?
t.yaml:6: triggers.c.when: column 5: type 'string' does not support field selection` +
		` (the stream's format is text, so body is a string)
t.yaml:7: triggers.c.emit: want a single value, found keys and values;` +
		` put single quotes around text that starts with { or [
t.yaml:12: triggers.d.when: column 3: unknown name "bdy"; did you mean "body"?
t.yaml:13: triggers.d.emit: column 12: unknown function "uper"
t.yaml:14: "d" is given twice; the first is on line 8
t.yaml:15: triggers: "e f" is not a valid name: use up to 128 letters, digits, dots, hyphens and underscores,` +
		` and start with a letter or digit
t.yaml:15: triggers.e f: unknown key "emti"; did you mean "emit"?
t.yaml:15: triggers.e f.when: is empty; fill it in or leave it out
t.yaml:19: streams.orders.queue: unknown key "host"; did you mean "hosts"?
t.yaml:20: streams.orders.queue.wait: "30" needs a unit: ms, s, m, h or d
t.yaml:21: streams.orders.format: "jsn" is not a choice; did you mean "json"?
t.yaml:24: streams.logs.id: column 5: type 'string' does not support field selection` +
		` (the stream's format is text, so body is a string)
t.yaml:26: streams.logs.topic.hosts: cannot use ["bad"]
t.yaml:27: streams.none.max_depth: "0" is not a whole number from 1 to 10000
t.yaml:27: streams.none: needs a broker: queue or topic
t.yaml:28: streams.typo: unknown key "qeue"; did you mean "queue"?
t.yaml:29: streams.both.queue: "hosts" is required
t.yaml:29: streams.both: has both queue and topic; give one broker
t.yaml:29: streams.both.topic.hosts: the environment variable HOSTS is not set
t.yaml:30: http.listen: "7450" is not a host and port, such as 127.0.0.1:7450
t.yaml:31: store: want the path of a SQLite file, or a URL that starts with postgres:// or postgresql://
t.yaml:32: unknown key "snks"; did you mean "sinks"?
t.yaml:33: log: want keys and values, found a single value
TRIGGERD_STREAMS__ORDERS__QUEUE__LABLE: streams.orders.queue: unknown key "lable"; did you mean "label"?`
	if diff := cmp.Diff(strings.Split(want, "\n"), strings.Split(got, "\n")); diff != "" {
		t.Error(diff)
	}
}

func TestExpansion(t *testing.T) {
	for text, want := range map[string]string{
		"${A}-${A}": "1-1", "${NO:-x y}": "x y", "${EMPTY:-d}": "d", "a${EMPTY}": "a", "${NO:-}": "",
		"$${A} $A $": "${A} $A $", "${TRICKY}": "${A}\nstore: {x",
	} {
		c := load(t, fmt.Sprintf("streams: {s: {queue: {hosts: a, label: %q}}} # ${UNSET}", text),
			"A=1", "EMPTY=", "TRICKY=${A}\nstore: {x")
		if got := c.Streams[0].Broker.(*queue).Label; got != want {
			t.Errorf("%s: got %q, want %q", text, got, want)
		}
	}
	for _, text := range []string{"${A", "${}", "${A-b}", "${A:-${B}}"} {
		if got := mistakes(t, "store: "+text, "A=1"); !strings.Contains(got, "t.yaml:1: store: want ${NAME} or") {
			t.Errorf("%s: got %s", text, got)
		}
	}
}

func TestOverrides(t *testing.T) {
	const text = `
streams:
  EU-Orders.v2: &shared {queue: {hosts: "${UNSET}", auth: true}}
  a__b: *shared
  x-y: {queue: {hosts: a}}
  x_y: {queue: {hosts: a}}
`
	c := load(t, text, "TRIGGERD_STORE=/var/t.db", "TRIGGERD_HTTP__LISTEN=[::1]:0", "TRIGGERD_DRAIN_TIMEOUT=1m",
		"TRIGGERD_STREAMS__EU_ORDERS_V2__QUEUE__HOSTS=a:1,b:2", "TRIGGERD_STREAMS__EU_ORDERS_V2__QUEUE__AUTH__USER=${u}",
		"TRIGGERD_STREAMS__A__B__QUEUE__HOSTS=[c, d]", "TRIGGERD_STREAMS__x-y__QUEUE__LABEL=hyphen",
		"TRIGGERD_TEST_KAFKA=x", "TRIGGERD_LOG=x", "TRIGGERD_PORT=tcp://10.0.0.1:7450", "TRIGGERD_RETENTION=")
	if c.Store != "/var/t.db" || c.HTTP.Listen != "[::1]:0" || !c.HTTP.ListenSet ||
		c.DrainTimeout != time.Minute || c.Retention == 0 {
		t.Errorf("got %+v", c)
	}
	for i, want := range []queue{
		{Hosts: []string{"a:1", "b:2"}, Auth: &auth{User: "${u}"}}, {Hosts: []string{"c", "d"}, Auth: &auth{User: "guest"}},
		{Hosts: []string{"a"}, Label: "hyphen"}, {Hosts: []string{"a"}},
	} {
		want.Wait = 5 * time.Second
		if diff := cmp.Diff(config.Broker(&want), c.Streams[i].Broker); diff != "" {
			t.Error(c.Streams[i].Name, diff)
		}
	}
	for variable, want := range map[string]string{
		"TRIGGERD_STREAMS__X_Y__FORMAT":  `streams: this could mean "x-y" or "x_y"; rename one`,
		"TRIGGERD_STREAMS__A__C__FORMAT": `streams: the file has none named "a"`,
		"TRIGGERD_HTPP__LISTEN":          `unknown key "htpp"; did you mean "http"?`,
		"TRIGGERD_CLUSTER__LEASE":        "cluster.lease: the value is not a duration",
	} {
		if got := mistakes(t, text, "UNSET=a", variable+"=x"); !strings.HasPrefix(got, variable+": "+want) {
			t.Errorf("%s: got %s", variable, got)
		}
	}
}

func TestNoMessageShowsASecret(t *testing.T) {
	within := func(keys string) string { return "streams: {s: {queue: {hosts: a, " + keys + "}}}" }
	for _, text := range []string{
		"store: mysql://u:hunter2@db", "store: postgres://u:hunter2%zz@db", "store: host=db password=hunter2",
		"stroe: postgres://u:hunter2@db", "store:postgres://u:hunter2@db", "retention: ${SECRET}",
		"http: {listen: 'u:hunter2@db'}", "streams: {s: {queue: {hosts: 'bad${SECRET}'}}}",
		"streams: {s: {queue: {hosts: '${LIST}'}}}", "triggers: {t: {stream: '${SECRET}', when: 'key == ${SECRET}'}}",
		within("auth: {user: careless, password: \"hunter2\\n\"}"), within("auth: {password:hunter2}"),
		within("auth: {password: a,hunter2}"), within("auth: {password: *hunter2}"), within("auth: {password: !hunter2 }"),
		within("auth: {password: [hunter2]}"), within("auth: {pasword: hunter2}"), within("auth: u:hunter2"),
		within("auth: {password: {hunter2}}"),
	} {
		if got := mistakes(t, text, "SECRET=hunter2", "LIST=badhunter2,b"); strings.Contains(got, "hunter") {
			t.Errorf("%s: %s", text, got)
		}
	}
}

func TestLoadStoreLooksAtNothingElse(t *testing.T) {
	const rest = "\nstreams: {s: {queue: {hosts: '${UNSET}'}}}\ntriggers: {t: {when: ((}}"
	path := write(t, "store: ${NAME}.db"+rest)
	got, err := config.LoadStore(path, options("NAME=events", "TRIGGERD_STREAMS__NONE__FORMAT=x"))
	if want := filepath.Join(filepath.Dir(path), "events.db"); got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	if got, err = config.LoadStore(path, options("TRIGGERD_STORE=postgres://db")); got != "postgres://db" {
		t.Errorf("overridden: got %q, %v", got, err)
	}
	for _, text := range []string{"store: ${NAME}.db", "stroe: a.db", "store: redis://db"} {
		if got, err := config.LoadStore(write(t, text+rest), options()); err == nil {
			t.Errorf("%s gave %q", text, got)
		}
	}
}

func BenchmarkLoad10000Triggers(b *testing.B) {
	text := []byte("streams: {s: {queue: {hosts: a}}}\ntriggers:\n")
	for i := range 10_000 {
		text = fmt.Appendf(text, "  t%d:\n    stream: s\n    when: "+
			`body.type == "order.created" && body.tenant == "t%[1]d" && body.amount > 10`+"\n", i)
	}
	path := write(b, string(text))
	var c *config.Config
	var err error
	for b.Loop() {
		if c, err = config.Load(path, options()); err != nil {
			b.Fatal(err)
		}
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/1e6, "MB-live")
	runtime.KeepAlive(c)
}
