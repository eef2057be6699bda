//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
)

func writeScript(t *testing.T, p *daemontest.Project, name, text string) {
	t.Helper()
	p.Write(name, "#!/bin/sh\n"+text+"\n")
	must(t, os.Chmod(filepath.Join(p.Dir, name), 0o700))
}

func TestTaskOutputGoesThroughAWindowToAWebhook(t *testing.T) {
	t.Parallel()
	ops := newHook(t, always(http.StatusOK))
	p := daemontest.New(t, `
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {all: {stream: lines, to: report}}
sinks:
  report:
    task: {command: [./report.sh], args: '[event.data.name]', to: join, env: {GREETING: hello}}
    backoff: 1ms
  join:
    task: {command: [./join.sh], per: window, args: 'events.map(e, e.data)', to: ops, output: lines}
    backoff: 1ms
  ops: {webhook: {url: %q}}
`, ops.url)
	writeScript(t, p, "report.sh", `grep -q "$TRIGGERD_EVENT_ID" && [ "$1" != bad ] || { echo "no $1" >&2; exit 1; }
printf '%s %s' "$GREETING" "$1"`)
	writeScript(t, p, "join.sh", `case "$*" in *poison*) exit 1;; esac; sed 's/.*"data":\(.*\)}$/\1/'`)
	p.Write("lines.jsonl", `{"name":"$(touch made)"}
{"name":"'; DROP TABLE x"}
{"name":"bad"}
{"name":"poison"}
{"nameless":true}
{"name":"../x\ny"}
`)
	p.MustRun("run", "--drain")
	p.MustRun("run", "--drain")

	want := []string{`"hello $(touch made)"`, `"hello '; DROP TABLE x"`, `"hello ../x\ny"`}
	if got := ops.data(); !slices.Equal(got, want) {
		t.Errorf("the webhook got %q, want %q", got, want)
	}
	var dead []string
	for _, row := range p.Rows("dead", "list") {
		dead = append(dead, row.Sink+": "+row.Reason)
	}
	slices.Sort(dead)
	want = []string{"join: exit status 1", "report: args: ", "report: exit status 1: no bad"}
	if _, err := os.Stat(filepath.Join(p.Dir, "made")); err == nil || !slices.EqualFunc(dead, want, strings.HasPrefix) {
		t.Errorf("the dead letters are %q, and the file that a shell would make gave %v", dead, err)
	}
}

func TestUnfinishedTaskRunsAgainAfterAShutdownOrAKill(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {all: {stream: lines, to: slow}}
sinks: {slow: {task: {command: [./slow.sh]}}}
max_tasks: 1
`)
	writeScript(t, p, "slow.sh", `echo run >>runs; [ -e quick ] || exec sleep 60`)
	p.Write("lines.jsonl", "1\n2\n")
	runs := func() int {
		text, _ := os.ReadFile(filepath.Join(p.Dir, "runs"))
		return strings.Count(string(text), "\n")
	}
	p.Env = []string{"TRIGGERD_SHUTDOWN_TIMEOUT=2s"}
	for i, signal := range []os.Signal{os.Interrupt, os.Kill} {
		daemon := p.Start("run")
		daemon.AwaitGet("/metrics", http.StatusOK, "triggerd_task_pool_size 1", "triggerd_task_pool_running 1")
		daemon.Await(fmt.Sprint("run ", i+1), func() bool { return runs() == i+1 })
		daemon.Signal(signal)
		daemon.Wait()
	}
	p.Write("quick", "")
	p.Env = nil
	p.MustRun("run", "--drain")
	if runs() != 4 || p.MustRun("dead", "list") != "" {
		t.Errorf("%d runs, want two that were cut short and one for each event", runs())
	}
}

func TestCheckRefusesUnsoundTasks(t *testing.T) {
	t.Parallel()
	daemontest.New(t, `
streams: {lines: {file: {path: lines.jsonl}}}
triggers: {all: {stream: lines, to: nowhere}}
sinks:
  a: {task: {command: cat, to: b}, batch_size: 2}
  b: {task: {command: cat, to: a, args: '[body.x]'}}
  c: {task: {command: [sh, -c], args: '[event.data.script]'}}
  d: {task: {command: ./absent.sh --flag}}
`).Run("check").Want(t, 2, `"nowhere" names no sink`, "form a loop: a → b → a", `needs "per: window"`,
		"sinks.b.task.args", "sh would run what args gives", "absent.sh --flag", "as a list")
}
