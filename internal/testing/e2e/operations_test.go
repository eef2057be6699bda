//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
)

func TestTriggerPausedUnderLoadAcrossAKillGetsEveryMessageInOrder(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		const partitions = 2
		cluster := kafkatest.Start(t)
		cluster.CreateTopic("s", partitions)
		p := daemontest.New(t, `
store: %q
streams: {s: {kafka: {brokers: [%q], topics: s, group: g, session_timeout: 2s}}}
triggers: {paused: {stream: s, emit: body.n}, sibling: {stream: s, emit: body.n}}
`, store, cluster.Brokers[0])
		load, daemon := startLoad(t, cluster, partitions, "s"), p.Start("run")
		daemon.AwaitGet("/readyz", 200)
		awaitWork(t, daemon, 0)
		p.MustRun("pause", "paused")
		daemon.Await("parked messages", func() bool { return statusOf(t, daemon).Triggers.Parked >= 100 })
		daemon.Signal(os.Kill)
		daemon.Wait()

		fired := len(p.Rows("events", "--trigger", "paused"))
		daemon = p.Start("run")
		daemon.AwaitGet("/v1/triggers/paused", 200, `"state":"paused"`)
		committed := cluster.Committed("g", "s")[0]
		daemon.Await("commits", func() bool { return cluster.Committed("g", "s")[0] >= committed+50 })
		if now := len(p.Rows("events", "--trigger", "paused")); now != fired {
			t.Errorf("it fired %d times while it was paused", now-fired)
		}
		p.MustRun("resume", "paused")
		daemon.AwaitGet("/v1/triggers/paused", 200, `"state":"active"`)
		awaitWork(t, daemon, 0)
		count := load.finish(t)
		daemon.Stop()
		p.MustRun("run", "--drain")

		next := map[string]int{}
		for _, row := range p.Rows("events") {
			var n int
			_, err := fmt.Sscan(string(row.Data), &n)
			lane := fmt.Sprint(row.Trigger, n%partitions)
			must(t, err)
			if n/partitions != next[lane] {
				t.Fatalf("%s fired for message %d when %d of its partition had come", row.Trigger, n, next[lane])
			}
			next[lane]++
		}
		if got := next["paused0"] + next["paused1"] + next["sibling0"] + next["sibling1"]; got != 2*count {
			t.Errorf("there are %v events of %d messages", next, count)
		}
	})
}

func TestReloadChangesWhatHasChangedAndNothingElse(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		hook := newHook(t, always(http.StatusOK))
		p := daemontest.New(t, "")
		configure := func(rest string) {
			p.Write("triggerd.yaml", fmt.Sprintf("store: %q\n", store)+strings.ReplaceAll(rest, "URL", hook.url))
		}
		configure(`
streams: {kept: {file: {path: kept.jsonl}}, moved: {file: {path: old.jsonl}}}
triggers: {same: {stream: kept}, changed: {stream: kept, emit: '"before"'}, gone: {stream: kept},
  other: {stream: moved}}
`)
		daemon := p.Start("run", "--print")
		fired := func(events int) {
			t.Helper()
			daemon.Await("events", func() bool { return strings.Count(daemon.Stdout(), "\n") >= events })
		}
		p.Append("kept.jsonl", "1\n")
		fired(3)
		p.MustRun("trigger", "put", "stored", "--stream", "moved", "--emit", "-body")

		for mistake, text := range map[string]string{
			`unknown key \"strem\"`: `{streams: {kept: {file: {path: kept.jsonl}}}, triggers: {same: {strem: kept}}}`,
			"would no longer fit":   `{streams: {kept: {file: {path: kept.jsonl}}}}`,
		} {
			p.Write("triggerd.yaml", text)
			daemon.Signal(syscall.SIGHUP)
			daemon.AwaitGet("/v1/status", 200, "the last reload failed", mistake)
		}
		p.Append("kept.jsonl", "2\n")
		fired(6)

		configure(`
retention: 1d
streams: {kept: {file: {path: kept.jsonl}}, moved: {file: {path: new.jsonl}}}
triggers:
  same: {stream: kept}
  changed: {stream: kept, emit: '"after"'}
  other: {stream: moved}
  added: {stream: kept, cooldown: {for: 1h}, to: hook}
sinks: {hook: {webhook: {url: URL}}}
`)
		p.Append("new.jsonl", "4\n")
		daemon.Signal(syscall.SIGHUP)
		fired(8) // the stream that has moved is the last to start
		daemon.AwaitGet("/v1/status", 200, "only a restart applies the change to retention")
		daemon.AwaitGet("/metrics", 200, "triggerd_reload_failed 0")
		p.Append("kept.jsonl", "3\n")
		daemon.Await("a delivery", func() bool { return len(hook.data()) == 1 })
		fired(11)
		daemon.Stop()
		p.WantEvents("same 1", `changed "before"`, "gone 1", "same 2", `changed "before"`, "gone 2",
			"same 3", `changed "after"`, "added 3", "other 4", "stored -4")
		if strings.Contains(daemon.Stderr(), `"unit":"stream/kept"`) ||
			strings.Count(daemon.Stderr(), `"msg":"stream is connected","stream":"kept"`) > 1 {
			t.Errorf("the unchanged stream was reopened:\n%s", daemon.Stderr())
		}
	})
}
