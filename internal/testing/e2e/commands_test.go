package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

const echoFile = `
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {echo: {stream: lines}}
`

func TestTheFirstJobPrintsItsEventsOnce(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, "")
	for _, name := range []string{"triggerd.yaml", "orders.jsonl"} {
		content, err := os.ReadFile(filepath.Join("../../../examples/first-job", name))
		if err != nil {
			t.Fatal(err)
		}
		p.Write(name, string(content))
	}
	run := []string{"run", "--drain", "--print"}

	printed := p.MustRun(run...)
	fired := map[string]int{}
	for _, row := range p.Rows("events") {
		fired[row.Trigger]++
	}
	if diff := cmp.Diff(map[string]int{"big-order": 2, "eu-invoice": 3, "refund": 2}, fired); diff != "" {
		t.Errorf("events by trigger (-want +got):\n%s", diff)
	}
	if stored := p.MustRun("events"); printed != stored {
		t.Errorf("printed:\n%s\nstored:\n%s", printed, stored)
	}
	shape := regexp.MustCompile(`(?m)^\{"id":"\w{32}","trigger":"big-order","stream":"orders","message_id":"[^"]+",` +
		`"key":"","time":"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z","data":\{"order":2,"amount":250\}\}$`)
	if !shape.MatchString(printed) {
		t.Errorf("no line has the documented shape:\n%s", printed)
	}
	if again := p.MustRun(run...); again != "" {
		t.Errorf("the second run printed:\n%s", again)
	}
	if rows := p.Rows("events", "--trigger", "refund"); len(rows) != 2 {
		t.Errorf("--trigger gave %+v", rows)
	}
}

func TestCheckShowsRoutesAndTouchesNothing(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `
streams:
  idle: {file: {path: missing.jsonl}}
  orders: {file: {path: missing.jsonl}}
triggers:
  a: {stream: orders, when: 'body.type == "new" && body.tenant == "a"'}
  b: {stream: orders, when: 'body.type == "new" && body.tenant == "b"'}
  c: {stream: orders, when: 'body.amount > body.limit'}
`)
	want := `STREAM  TRIGGER  ROUTING
idle    -        no triggers, so the stream is not read
orders  a        routed by body.tenant
orders  b        routed by body.tenant
orders  c        not routed: sees every message, as body.amount > body.limit does not compare one field, ` +
		`or a function of one, with constants; add a term such as && body.type == "order"

triggerd.yaml is valid: 2 streams, 3 triggers (2 routed), 0 sinks
`
	if diff := cmp.Diff(want, p.MustRun("check")); diff != "" {
		t.Errorf("check printed (-want +got):\n%s", diff)
	}
	p.Run("events").Want(t, 0, "nothing is stored yet")
	if entries, _ := os.ReadDir(p.Dir); len(entries) != 1 {
		t.Errorf("the folder now holds %v", entries)
	}
}

func TestMistakesExitWithTwo(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, "streams:\n  s: {file: {path: x}}\ntriggers:\n  t: {stream: z}\n  u: {stream: s, wen: x}\n")
	p.Run("check").Want(t, 2, "triggerd.yaml:4", "triggerd.yaml:5", "when")
	p.Run("run", "--drain").Want(t, 2, "triggerd.yaml:4")
	p.Run("run", "-c", "absent.yaml").Want(t, 2, "absent.yaml")
	p.Run("events", "-c", "absent.yaml").Want(t, 2, "absent.yaml")
	p.Run("rnu").Want(t, 2, `did you mean "run"`)
	p.Run("run", "--fast").Want(t, 2, "--fast")
	p.Run("run", "extra").Want(t, 2, "extra")
	p.Run("dead").Want(t, 2, "a command is needed")
	p.Run().Want(t, 2, "a command is needed")
	if version := p.MustRun("version"); !strings.HasPrefix(version, "triggerd ") {
		t.Errorf("version printed %q", version)
	}
}

func TestEventsFollowsARunningDaemonThatOwnsItsStore(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, echoFile)
	p.Write("lines.jsonl", "{\"n\":1}\n")
	follower := p.Start("events", "--follow")
	follower.AwaitLog("nothing is stored yet")
	daemon := p.Start("run")
	follower.Await("the first event", func() bool { return strings.Contains(follower.Stdout(), `{"n":1}`) })

	p.Run("run", "--drain").Want(t, 1, "triggerd.db")
	p.Append("lines.jsonl", "{\"n\":2}\nnot JSON\n")
	follower.Await("the second event", func() bool { return strings.Contains(follower.Stdout(), `{"n":2}`) })
	daemon.AwaitGet("/readyz", 200)
	daemon.AwaitGet("/metrics", 200,
		`triggerd_messages_received_total{stream="lines"} 3`,
		`triggerd_messages_settled_total{outcome="commit",stream="lines"} 2`,
		`triggerd_messages_settled_total{outcome="dead_letter",stream="lines"} 1`,
		`triggerd_events_stored_total{stream="lines"} 2`,
		`triggerd_dead_letters_stored_total{stream="lines"} 1`,
		`triggerd_outstanding_messages{stream="lines"} 0`,
		`triggerd_lag_seconds{stream="lines"} 0`,
		`triggerd_advance_duration_seconds_count{stream="lines"}`,
		"triggerd_store_duration_seconds_count", "triggerd_store_up 1")
	follower.Stop()
	daemon.Stop()
}

func TestMissingFileIsWaitedForButEndsADrain(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, echoFile+"drain_timeout: 300ms\n")
	p.Run("run", "--drain").Want(t, 1, `stream "lines"`, "lines.jsonl")

	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 503, "lines.jsonl")
	daemon.AwaitGet("/healthz", 200)
	p.Write("lines.jsonl", "")
	daemon.AwaitGet("/readyz", 200)
	daemon.Stop()
}
