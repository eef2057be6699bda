//go:build unix

package e2e

import (
	"debug/buildinfo"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

const (
	ownDaemon = "internal/testing/e2e/owndaemon"
	jobsTable = "CREATE TABLE jobs (n int, batch bigint, node text)"
)

func TestAKafkaOnlyDaemonLinksNoOtherSDKOrDecoderAndRuns(t *testing.T) {
	t.Parallel()
	const program = "examples/kafka-only-daemon"
	sdk := regexp.MustCompile(`(?i)^cloud\.google\.com|^google\.golang\.org/(api|grpc)|azure|aws|mongo|redis|jackc|` +
		`twmb/avro|franz-go/pkg/sr|protocompile`)
	sdksOf := func(path string) (modules []string) {
		info, err := buildinfo.ReadFile(path)
		must(t, err)
		for _, module := range info.Deps {
			if sdk.MatchString(module.Path) {
				modules = append(modules, module.Path)
			}
		}
		return modules
	}
	if linked := sdksOf(daemontest.Build(t, program)); len(linked) > 0 {
		t.Errorf("it links %q", linked)
	}
	if len(sdksOf(daemontest.Binary(t))) == 0 {
		t.Error("the check finds no SDK in triggerd either")
	}

	p, cluster := kafkaProject(t, "triggerd.db")
	p.Program = program
	want := produceOrders(cluster, 0, 20)
	p.MustRun("run", "--drain")
	p.WantEvents(want...)
}

func TestOwnKindsAreKnownEverywhereAndSurviveAReload(t *testing.T) {
	t.Parallel()
	store := pgtest.Database(t)
	pgtest.Exec(t, store, jobsTable)
	const file = `
store: %q
streams: {s: {file: {path: in.jsonl}}}
triggers:
  large: {stream: s, above: {limit: %v}, emit: body.n, to: [work]}
  alarm: {once: {after: 10ms}, to: [say]}
sinks:
  work: {jobs: {batch: %d}}
  say: {echo: {text: "42"}}
`
	p := daemontest.New(t, file, store, 1.5, 1)
	p.Program, p.Token = ownDaemon, "0123456789abcdef"
	p.Env = []string{"TRIGGERD_HTTP__TOKEN=" + p.Token}
	p.Write("in.jsonl", `{"n":1}`+"\n"+`{"n":2}`+"\n")
	p.Write("triggerd.test.yaml",
		"cases: {c: {messages: [{body: {n: 1}}, {body: {n: 2}, at: 1s}], events: [alarm, {trigger: large, data: 2}]}}")
	for command, phrase := range map[string]string{"check": "runs by the clock", "test": "1 passed", "schema": `"echo"`} {
		if out := p.MustRun(command); !strings.Contains(out, phrase) {
			t.Errorf("%s printed:\n%.2000s", command, out)
		}
	}

	daemon := p.Start("run")
	awaitJobs := func(want string) {
		t.Helper()
		const query = "SELECT coalesce(string_agg(n || '/' || batch, ' ' ORDER BY n), '') FROM jobs"
		daemon.Await("the jobs "+want, func() bool { return pgtest.Value[string](t, store, query) == want })
	}
	awaitJobs("2/1")
	daemon.AwaitGet("/v1/status", http.StatusOK, `"kind":"jobs","state"`, `"kind":"echo","runs_tasks":true`)
	daemon.AwaitGet("/v1/recorder", http.StatusOK, `"stdout":"42\n"`)
	daemon.AwaitGet("/v1/triggers", http.StatusOK, `"kind":"above"`, `"kind":"once"`)
	daemon.AwaitGet("/v1/openapi.json", http.StatusOK, `"limit":{"type":["number","string"]}`,
		`{"name":"once","description":"Fires once.","takes_stream":false,"example":{"after":""}}`)
	put := func(limit string) (int, string) {
		return daemon.Ask(http.MethodPut, "/v1/triggers/stored",
			`{"stream": "s", "emit": "body.n", "above": {"limit": `+limit+`}}`, "Content-Type: application/json")
	}
	if code, answer := put(`"high"`); code/100 != 4 || !strings.Contains(answer, "above.limit") {
		t.Errorf("a bad limit got %d: %s", code, answer)
	}
	if code, answer := put("3.5"); code/100 != 2 {
		t.Fatalf("a good limit got %d: %s", code, answer)
	}

	p.Write("triggerd.yaml", fmt.Sprintf(file, store, 3.5, 2))
	daemon.Signal(syscall.SIGHUP)
	daemon.AwaitGet("/v1/triggers/large", http.StatusOK, `"limit":3.5`)
	daemon.Await("the sink to restart", func() bool { return strings.Count(daemon.Stderr(), "jobs sink is built") > 1 })
	p.Append("in.jsonl", `{"n":3}`+"\n"+`{"n":4}`+"\n")
	awaitJobs("2/1 4/2")
	daemon.Stop()
	p.Append("in.jsonl", `{"n":5}`+"\n")
	p.MustRun("run", "--drain")
	p.WantEvents("large 2", "large 4", "large 5", "stored 4", "stored 5", `alarm "now"`, "sink:say 42")

	p.Env = append(p.Env, "EXTRA_SINK=rate")
	p.Run("version").Want(t, 2, `triggerd: the sink kind "rate": it has no function`, "is a key that all kinds have")
}

func TestAnOwnHandlerIsExactlyOnceThroughAKillAndAFreeze(t *testing.T) {
	t.Parallel()
	cluster, store := kafkatest.Start(t), pgtest.Database(t)
	cluster.CreateTopic("orders", 4)
	pgtest.Exec(t, store, jobsTable)
	p := daemontest.New(t, `
store: %q
cluster: {lease: 4s}
streams: {orders: {kafka: {brokers: [%q], topics: [orders], session_timeout: 2s}}}
triggers: {all: {stream: orders, emit: body.n, to: [work]}}
sinks: {work: {jobs: {}, timeout: 10s, on_error: retry}}
`, store, cluster.Brokers[0])
	p.Program = ownDaemon
	names := map[*daemontest.Process]string{}
	start := func(name string) *daemontest.Process {
		p.Env = []string{"NODE=" + name}
		node := p.Start("run")
		names[node] = name
		return node
	}
	count := func(query string) int { return pgtest.Value[int](t, store, query) }
	awaitMoreJobs := func(node *daemontest.Process) {
		t.Helper()
		query := "SELECT count(*) FROM jobs WHERE node = '" + names[node] + "'"
		before := count(query)
		node.Await("more jobs", func() bool { return count(query) > before })
	}
	// interrupt signals the sink's owner while it has inserted a job and not committed, and returns the other node.
	interrupt := func(a, b *daemontest.Process, signal os.Signal) (owner, other *daemontest.Process) {
		t.Helper()
		owner, other = a, b
		if awaitDivision(t, 1, a, b)["sink/work"] == b {
			owner, other = b, a
		}
		awaitMoreJobs(owner)
		holds := func() int { return strings.Count(owner.Stderr(), "holding a transaction") }
		before := holds()
		p.Write("hold", "")
		owner.Await("an open transaction", func() bool { return holds() > before })
		owner.Signal(signal)
		must(t, os.Remove(filepath.Join(p.Dir, "hold")))
		return owner, other
	}

	load := startLoad(t, cluster, 4, "orders")
	_, survivor := interrupt(start("a"), start("b"), os.Kill)
	awaitMoreJobs(survivor)
	frozen, last := interrupt(survivor, start("c"), syscall.SIGSTOP)
	awaitMoreJobs(last)
	frozen.Signal(syscall.SIGCONT)

	total := load.finish(t)
	last.Await("every job", func() bool { return count("SELECT count(DISTINCT n) FROM jobs") == total })
	frozen.Stop()
	last.Stop()
	if rows := count("SELECT count(*) FROM jobs"); rows != total {
		t.Errorf("%d events made %d jobs", total, rows)
	}
}
