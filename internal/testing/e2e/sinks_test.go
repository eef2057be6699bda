package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

// A hook is a web server that answers as it is told, and keeps the data of the events that it accepts by their IDs.
type hook struct {
	url string

	mu       sync.Mutex
	status   func(data string) int
	accepted map[string]string
}

func newHook(t *testing.T, status func(data string) int) *hook {
	t.Helper()
	h := &hook{status: status, accepted: map[string]string{}}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var event daemontest.Row
		if json.NewDecoder(r.Body).Decode(&event) != nil {
			return // the daemon was killed in mid-request
		}
		if key := r.Header.Get("Idempotency-Key"); key != event.ID {
			t.Errorf("event %s came with the key %s", event.ID, key)
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		status := h.status(string(event.Data))
		w.WriteHeader(status)
		if status == http.StatusOK {
			h.accepted[event.ID] = string(event.Data)
		}
	}))
	t.Cleanup(server.Close)
	h.url = server.URL
	return h
}

func always(status int) func(string) int { return func(string) int { return status } }

func (h *hook) answer(status func(string) int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.status = status
}

func (h *hook) data() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Sorted(maps.Values(h.accepted))
}

func TestSinkThatIsDownHoldsUpNothingAndMissesNothing(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		const messages = 400
		up, down := newHook(t, always(http.StatusOK)), newHook(t, always(http.StatusServiceUnavailable))
		p, cluster := kafkaProject(t, store)
		p.Write("triggerd.yaml", fmt.Sprintf(`
store: %q
streams: {orders: {kafka: {brokers: [%q], topics: [orders], group: g, session_timeout: 2s}}}
triggers: {all: {stream: orders, emit: body.n, to: [up, down]}, unsent: {stream: orders}}
sinks:
  up: {webhook: {url: %q}}
  down: {webhook: {url: %q}, max_backoff: 200ms}
`, store, cluster.Brokers[0], up.url, down.url))
		produceOrders(cluster, 0, messages)

		daemon := p.Start("run")
		cluster.AwaitCommitted("g", "orders", cluster.Ends("orders"))
		daemon.AwaitGet("/metrics", http.StatusOK,
			`triggerd_sink_events_total{outcome="delivered",sink="up"} 400`, `triggerd_sink_lag_events{sink="up"} 0`,
			`triggerd_sink_lag_events{sink="down"} 400`, `triggerd_sink_up{sink="down"} 0`,
			`triggerd_sink_lag_seconds{sink="down"}`, `triggerd_sink_retries_total{sink="down"}`)
		daemon.AwaitGet("/readyz", http.StatusOK)
		daemon.Stop()

		p.Env = []string{"TRIGGERD_DRAIN_TIMEOUT=3s"}
		p.Run("run", "--drain").Want(t, 1, `sink "down"`, "503")
		p.Env = nil

		down.answer(always(http.StatusOK))
		daemon = p.Start("run")
		daemon.Await("some deliveries", func() bool { return len(down.data()) > 20 })
		daemon.Signal(os.Kill)
		daemon.Wait()
		p.MustRun("run", "--drain")
		if got := down.data(); len(got) != messages || !slices.Equal(got, up.data()) || p.MustRun("dead", "list") != "" {
			t.Errorf("the sinks got %d and %d events, want %d and no dead letter", len(up.data()), len(got), messages)
		}
	})
}

func TestDeadLettersAreRetriedAndDropped(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		ops := newHook(t, func(data string) int {
			if data == "1" {
				return http.StatusOK
			}
			return http.StatusUnprocessableEntity
		})
		configure := func(emit string) string {
			return fmt.Sprintf(`
store: %q
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {all: {stream: lines, emit: %q, to: ops}}
sinks: {ops: {webhook: {url: %q}}}
`, store, emit, ops.url)
		}
		p := daemontest.New(t, "%s", configure("body.n"))
		p.Write("lines.jsonl", "{\"n\":1}\n{\"n\":2}\n{\"n\":3}\n{\"m\":4}\nnot JSON\n")
		p.MustRun("run", "--drain")
		wantDead := func(want int, args ...string) []daemontest.Row {
			t.Helper()
			rows := p.Rows(append([]string{"dead"}, args...)...)
			if len(rows) != want {
				t.Fatalf("dead %q gave %+v, want %d", args, rows, want)
			}
			return rows
		}
		refused := wantDead(2, "list", "--sink", "ops")

		p.Run("dead", "drop").Want(t, 2, "say which")
		p.Run("dead", "retry", "nonsense").Want(t, 2, "not an ID")
		p.Run("dead", "drop", strings.Repeat("0", 32)).Want(t, 1, "no such dead letter")
		wantDead(4, "drop", "--all", "--dry-run")
		wantDead(4, "retry", "--all", "--dry-run")
		if listed := p.MustRun("dead", "list"); strings.Count(listed, "\n") != 4 || strings.Contains(listed, `"retry"`) {
			t.Fatalf("after dry runs the letters are:\n%s", listed)
		}

		// With no daemon running, the next run takes a retry up.
		ops.answer(always(http.StatusOK))
		wantDead(1, "retry", refused[0].ID)
		p.MustRun("run", "--drain")
		wantDead(3, "list")

		// A running daemon does so at once, with the triggers that it has now.
		p.Write("triggerd.yaml", configure("body.?n.orValue(0)"))
		daemon := p.Start("run")
		daemon.AwaitGet("/readyz", http.StatusOK)
		wantDead(1, "drop", "--reason", "invalid JSON")
		wantDead(2, "retry", "--trigger", "all")
		daemon.Await("the retries", func() bool { return slices.Equal(ops.data(), []string{"0", "1", "2", "3"}) })
		daemon.Stop()
		wantDead(0, "list")
	})
}

// failingOdd answers 500 to each event whose data is the text "odd".
func failingOdd(data string) int {
	if data == `"odd"` {
		return http.StatusInternalServerError
	}
	return http.StatusOK
}

const hookFile = `
store: %q
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {all: {stream: lines, emit: body.v, to: ops}}
sinks: {ops: {webhook: {url: %q}, concurrency: %d}}
`

func TestEventsThatDraw500BecomeDeadLetters(t *testing.T) {
	t.Parallel()
	ops := newHook(t, failingOdd)
	p := daemontest.New(t, hookFile, "triggerd.db", ops.url, 16)
	p.Write("lines.jsonl", strings.Repeat(`{"v":"odd"}`+"\n", 40)+strings.Repeat(`{"v":1}`+"\n", 200))
	p.MustRun("run", "--drain")
	if delivered, dead := len(ops.data()), len(p.Rows("dead", "list")); delivered != 200 || dead != 40 {
		t.Errorf("%d events were delivered, and %d are dead letters", delivered, dead)
	}
}

// awaitStuck returns the ID of a stuck event, other than an earlier one, that a node's status names as a problem.
func awaitStuck(t *testing.T, daemon *daemontest.Process, earlier string) (id string) {
	t.Helper()
	daemon.Await("a stuck event", func() bool {
		var status report.Status
		_, body := daemon.Get("/v1/status")
		must(t, json.Unmarshal([]byte(body), &status))
		if len(status.Sinks) == 0 || len(status.Sinks[0].Stuck) == 0 {
			return false
		}
		id = status.Sinks[0].Stuck[0].ID
		return id != earlier && strings.Contains(fmt.Sprint(status.Problems), "sink dead-letter ops "+id)
	})
	return id
}

const twoOddLines = `{"v":1}
{"v":"odd"}
{"v":2}
{"v":"odd"}
{"v":3}
`

func TestAStuckEventIsGivenUpByCommand(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		ops := newHook(t, failingOdd)
		p := daemontest.New(t, hookFile, store, ops.url, 1)
		p.Write("lines.jsonl", twoOddLines)
		daemon := p.Start("run")
		first := awaitStuck(t, daemon, "")
		if shown := p.MustRun("status", "--url", daemon.URL("")); !strings.Contains(shown, "STUCK EVENT") {
			t.Errorf("the status is:\n%s", shown)
		}
		p.Run("sink", "forget", "ops").Want(t, 1, "runs sink")
		p.Run("sink", "dead-letter", "ops").Want(t, 2, "the ID of an event")
		p.Run("sink", "dead-letter", "ops", "nonsense").Want(t, 2, "not an ID")
		p.Run("sink", "dead-letter", "opz", first).Want(t, 1, `did you mean "ops"`)
		p.Run("sink", "dead-letter", "ops", strings.Repeat("0", 32)).Want(t, 1, "is not waiting to deliver")
		if got := ops.data(); !slices.Equal(got, []string{"1"}) {
			t.Fatalf("%q were delivered past the stuck event", got)
		}
		p.Run("sink", "dead-letter", "ops", first).Want(t, 0, "a dead letter")
		second := awaitStuck(t, daemon, first)
		daemon.Stop()

		p.Run("sink", "dead-letter", "ops", second).Want(t, 0, "will become a dead letter")
		p.MustRun("run", "--drain")
		if got := ops.data(); !slices.Equal(got, []string{"1", "2", "3"}) || len(p.Rows("dead", "list")) != 2 {
			t.Errorf("%q were delivered, and the dead letters are:\n%s", got, p.MustRun("dead", "list"))
		}
	})
}

func TestAStuckEventIsGivenUpThroughAnyNode(t *testing.T) {
	t.Parallel()
	ops := newHook(t, failingOdd)
	p := daemontest.New(t, hookFile, pgtest.Database(t), ops.url, 1)
	p.Write("lines.jsonl", twoOddLines)
	var id string
	nodes := []*daemontest.Process{p.Start("run"), p.Start("run")}
	for _, node := range nodes { // Only one of them runs the sink.
		id = awaitStuck(t, node, id)
		code, answer := node.Ask("POST", "/v1/sinks/ops/dead-letter", `{"ids":["`+id+`"]}`)
		if code/100 != 2 || !strings.Contains(answer, id) {
			t.Fatalf("%d: %s", code, answer)
		}
	}
	nodes[0].Await("the last event", func() bool { return len(ops.data()) == 3 })
}

func TestRemovedSinkIsReportedUntilItIsForgotten(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, echoFile+"sinks: {old: {webhook: {url: %q}}}\n", newHook(t, always(http.StatusOK)).url)
	p.Write("lines.jsonl", "")
	p.MustRun("run", "--drain")
	p.Write("triggerd.yaml", echoFile)
	p.Run("run", "--drain").Want(t, 0, "sink forget", `"sink":"old"`)
	p.Run("sink", "forget", "odl").Want(t, 1, `"old"`)
	p.MustRun("sink", "forget", "old")
	if result := p.Run("run", "--drain"); result.Code != 0 || strings.Contains(result.Stderr, "sink forget") {
		t.Errorf("exit %d:\n%s", result.Code, result.Stderr)
	}
}
