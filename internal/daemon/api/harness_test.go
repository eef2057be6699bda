package api

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	patience = time.Minute
	secret   = "hush-hush"
)

var discard = slog.New(slog.DiscardHandler)

const testedConfig = `
streams:
  orders: {file: {}, id: body.uuid}
  log: {file: {}, format: text}
triggers:
  big-order: {stream: orders, when: 'body.tenant == "acme" && body.amount > 100', emit: '{"order": body.id}', to: ops}
  private: {stream: orders, when: 'body.tenant == "${SECRET}"'}
  quiet: {stream: orders, silence: {key: body.device, after: 1m}}
  nightly: {schedule: {cron: "@daily"}}
sinks:
  ops: {task: {}}
`

// A bench is a server on a real store and catalog, and a daemon that runs nothing. Every answer that passes through it
// is checked against the OpenAPI document.
type bench struct {
	t       testing.TB
	server  *Server
	client  *http.Client
	base    string
	token   string
	store   persist.Store
	catalog *control.Catalog
	flight  *recorder.Recorder
	memory  *budget.Budget

	mu      sync.Mutex
	unready error // also hides the store
	stored  chan struct{}
	events  int
}

func (b *bench) Budget() *budget.Budget { return b.memory }

func (b *bench) Ready() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.unready
}

func (b *bench) Store() persist.Store {
	if b.Ready() != nil {
		return nil
	}
	return b.store
}

func (b *bench) Catalog() *control.Catalog {
	if b.Ready() != nil {
		return nil
	}
	return b.catalog
}

func (b *bench) Stored() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.stored
}

func (*bench) Metrics() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "up 1\n") })
}

func (*bench) TriggerKinds() []config.TriggerKind { return kindtest.BuiltIn().TriggerKinds }

func (*bench) Status() report.Status { return filled[report.Status]() }

func (*bench) History() []history.Sample { return filled[[]history.Sample]() }

func (*bench) Describe(triggers []report.Trigger) {
	for i := range triggers {
		if status := &triggers[i].Status; triggers[i].Name == "quiet" {
			status.State, status.Reason, status.LastFired = report.Restarting, "it crashed on "+secret, time.Now()
		}
	}
}

func (*bench) Redact(text string) string { return strings.ReplaceAll(text, secret, "${SECRET}") }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func loadConfig(t testing.TB, text string) *config.Config {
	t.Helper()
	path := filepath.Join(t.TempDir(), "triggerd.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return must(config.LoadTriggers(path, config.Options{
		Kinds: []config.Kind{{Name: "file"}}, TriggerKinds: kindtest.BuiltIn().TriggerKinds,
		Environ: []string{"SECRET=" + secret},
	}))
}

// newDaemon is a bench that does not listen.
func newDaemon(t testing.TB) *bench {
	t.Helper()
	b := &bench{t: t, stored: make(chan struct{})}
	b.store = must(sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "triggerd.db"), sqlite.Options{}))
	t.Cleanup(func() { _ = b.store.Close() })
	b.catalog, b.flight = must(control.Open(t.Context(), b.store, loadConfig(t, testedConfig))), recorder.New(b.Redact)
	return b
}

func newBench(t testing.TB, settings config.HTTP) *bench {
	t.Helper()
	b := newDaemon(t)
	settings.Listen, b.token = "127.0.0.1:0", settings.Token
	b.server = must(Listen(t.Context(), settings, b, b.flight, discard))
	b.base, b.client = "http://"+b.server.Address(), &http.Client{Transport: &http.Transport{}, Timeout: patience}
	t.Cleanup(b.server.Close)
	t.Cleanup(b.client.CloseIdleConnections)
	return b
}

// fire stores an event for each trigger, whose data is its number, and gives no sign of it.
func (b *bench) fire(triggers ...string) {
	b.t.Helper()
	var batch persist.Batch
	for _, trigger := range triggers {
		b.events++
		id := fmt.Sprint(b.events)
		batch.Events = append(batch.Events, persist.Event{
			ID: persist.EventID("orders", id, trigger, 0), Stream: "orders", Trigger: trigger, MessageID: id,
			Time: time.Now(), Data: []byte(id),
		})
	}
	if err := b.store.Append(b.t.Context(), batch); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) signal() {
	b.mu.Lock()
	defer b.mu.Unlock()
	close(b.stored)
	b.stored = make(chan struct{})
}

// open sends a request such as "GET /healthz", with headers such as "Accept: text/plain".
func (b *bench) open(line, body string, headers ...string) *http.Response {
	b.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request := must(http.NewRequestWithContext(b.t.Context(), method, b.base+path, strings.NewReader(body)))
	if b.token != "" {
		request.Header.Set("Authorization", "Bearer "+b.token)
	}
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			request.Host = value
		} else {
			request.Header.Set(name, value)
		}
	}
	response, err := b.client.Do(request)
	if err != nil {
		b.t.Fatal(err)
	}
	return response
}

type answer struct {
	t      testing.TB
	asked  string
	code   int
	header http.Header
	body   string
}

func (b *bench) ask(line, body string, headers ...string) answer {
	b.t.Helper()
	response := b.open(line, body, headers...)
	defer response.Body.Close() //nolint:errcheck // it was only read
	a := answer{b.t, line, response.StatusCode, response.Header, string(must(io.ReadAll(response.Body)))}
	if strings.Contains(a.body, secret) {
		b.t.Errorf("%s gives the secret away: %.500s", line, a.body)
	}
	for _, fault := range faultsOfAnswer(response.Request, a) {
		b.t.Errorf("%s is not as documented: %s", line, fault)
	}
	return a
}

func (b *bench) get(path string) answer {
	b.t.Helper()
	return b.ask("GET "+path, "")
}

func (a answer) want(code int, phrases ...string) answer {
	a.t.Helper()
	for _, phrase := range append(phrases, "") {
		if a.code != code || !strings.Contains(a.body, phrase) {
			a.t.Errorf("%s: got %d %.1000s\nwant %d and %s", a.asked, a.code, a.body, code, phrase)
			break
		}
	}
	return a
}

// summary gives a field of each element of the answer's one list, and then the answer's other fields.
func (a answer) summary(field string) string {
	a.t.Helper()
	var fields map[string]any
	if err := json.Unmarshal([]byte(a.want(http.StatusOK).body), &fields); err != nil {
		a.t.Fatal(err)
	}
	values := []any{}
	for name, value := range fields {
		if list, ok := value.([]any); ok {
			for _, element := range list {
				values = append(values, element.(map[string]any)[field])
			}
			delete(fields, name)
		}
	}
	return strings.TrimSpace(fmt.Sprint(values, " ", strings.Trim(strings.TrimPrefix(fmt.Sprint(fields), "map"), "[]")))
}

// wantLists takes paths, and the summaries of their answers.
func (b *bench) wantLists(field string, lists map[string]string) {
	b.t.Helper()
	for path, want := range lists {
		if got := b.get(path).summary(field); got != want {
			b.t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
}
