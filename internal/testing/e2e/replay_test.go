package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
)

func replayAll(t *testing.T, p *daemontest.Project, summary string, flags ...string) daemontest.Result {
	t.Helper()
	result := p.Run(append([]string{"replay", "all", "--from", "start"}, flags...)...)
	result.Want(t, 0, summary)
	return result
}

// replayBothWays has messages 0 to 2 replayed before the live reader sees them, and 3 and 4 after.
func replayBothWays(t *testing.T, p *daemontest.Project, publish func(from, to int), wantUntouched func()) {
	t.Helper()
	publish(0, 3)
	replayAll(t, p, "replayed 3 messages: 3 new events, 0 already stored")
	wantUntouched()
	publish(3, 5)
	if live := p.Rows("run", "--drain", "--print"); len(live) != 2 {
		t.Errorf("the live reader stored %+v, want only the last two", live)
	}
	publish(5, 6)
	replayAll(t, p, "replayed 6 messages: 1 new event, 5 already stored")
	p.WantEvents("all 0", "all 1", "all 2", "all 3", "all 4", "all 5")
}

func jsonLines(from, to int) (lines string) {
	for n := from; n < to; n++ {
		lines += fmt.Sprintf("{\"n\":%d}\n", n)
	}
	return lines
}

func TestReplayOfKafkaSharesIDsAndNoGroup(t *testing.T) {
	t.Parallel()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("orders", ordersPartitions)
	cluster.CreateTopic("dead", 1)
	stream := fmt.Sprintf("kafka: {brokers: [%q], topics: [orders], group: g, dead_letter_topic: dead}",
		cluster.Brokers[0])
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "body.n")
	replayBothWays(t, p, func(from, to int) { produceOrders(cluster, from, to) }, func() {
		if groups, err := cluster.Admin.ListGroups(t.Context()); err != nil || len(groups) > 0 {
			t.Errorf("the groups are %v, %v", groups, err)
		}
	})

	committed := cluster.Committed("g", "orders")
	cluster.Produce("orders", 0, "not JSON")
	p.Run("replay", "all", "--from", "1h").Want(t, 0, "7 messages: 0 new events, 6 already stored, 1 new dead letter")
	if now, dead := cluster.Committed("g", "orders"), cluster.Ends("dead"); !maps.Equal(now, committed) || len(dead) > 0 {
		t.Errorf("commits went from %v to %v, and the dead-letter topic ends at %v", committed, now, dead)
	}
}

func TestReplayOfRedisSharesIDsAndNoGroup(t *testing.T) {
	t.Parallel()
	server := redistest.Any(t)
	key := server.Key("users")
	stream := fmt.Sprintf("redis: {url: %q, stream: %s}", server.URL, key)
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "int(body.n)")
	p.Run("replay", "all", "--from", "1h").Want(t, 1, "no such key")
	replayBothWays(t, p, func(from, to int) { addEntries(t, server, key, from, to) }, func() {
		if groups, err := server.Client.XInfoGroups(t.Context(), key).Result(); err != nil || len(groups) > 0 {
			t.Errorf("the groups are %v, %v", groups, err)
		}
	})
}

func TestReplayOfRedisByTime(t *testing.T) {
	t.Parallel()
	server := redistest.Any(t)
	key := server.Key("users")
	stream := fmt.Sprintf("redis: {url: %q, stream: %s}", server.URL, key)
	p := daemontest.New(t, oneStream, "triggerd.db", stream, "int(body.n)")
	for n, id := range []string{"1-1", "1767225599999-0", "1767225600000-0", "1767225659999-7", "1767225660000-0"} {
		server.Do("XADD", key, id, "n", n)
	}
	p.Run("replay", "all", "--from", "2026-01-01", "--until", "2026-01-01T01:01+01:00").Want(t, 0, "past retention")
	p.WantEvents("all 2", "all 3")

	p.Run("replay", "all", "--from", "2025-01-01").Want(t, 1, "entries have no times")
	p.Run("replay", "all", "--from", "start").Want(t, 1, "until it has been read live")
	p.MustRun("run", "--drain")
	replayAll(t, p, "5 messages: 0 new events, 5 already stored")
}

func TestReplayOfFileSharesIDsAcrossRotation(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, oneStream, "triggerd.db", "file: {path: in.jsonl}", "body.n")
	replayBothWays(t, p, func(_, to int) { p.Write("in.jsonl", jsonLines(0, to)) }, func() {})

	// The live reader has seen neither rotation, and will count the last file as the third.
	path := filepath.Join(p.Dir, "in.jsonl")
	must(t, os.Rename(path, path+".2"))
	p.Write("in.jsonl.1", jsonLines(6, 7))
	earlier := time.Now().Add(-time.Hour)
	must(t, os.Chtimes(path+".2", earlier, earlier))
	p.Write("in.jsonl", jsonLines(7, 9)+`{"n":`)
	replayAll(t, p, "2 messages: 2 new events")
	if live := p.Rows("run", "--drain", "--print"); len(live) != 1 || string(live[0].Data) != "6" {
		t.Errorf("the live reader stored %+v, want only the file between", live)
	}
	replayAll(t, p, "2 messages: 0 new events, 2 already stored")
}

func TestReplayBesideADaemonReachesItsSinks(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		var delivered atomic.Int64
		hook := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { delivered.Add(1) }))
		t.Cleanup(hook.Close)
		const configuration = "store: %q\nstreams: {s: {file: {path: in.jsonl}}}\nsinks: {ops: {webhook: {url: %q}}}\n" +
			"triggers: {all: {stream: s, emit: body.n, to: ops, when: body.n < %d}, other: {stream: s, when: %s}}\n"
		p := daemontest.New(t, configuration, store, hook.URL, 1, "body.n < 0")
		p.Write("in.jsonl", jsonLines(0, 1))
		replayAll(t, p, "1 new event, 0 already stored", "--dry-run")
		p.Run("events").Want(t, 0, "nothing is stored yet")
		replayAll(t, p, "1 new event, 0 already stored")

		p.Write("in.jsonl", jsonLines(0, 3))
		daemon := p.Start("run")
		daemon.Await("the first delivery", func() bool { return delivered.Load() == 1 })
		daemon.AwaitGet("/readyz", 200)
		p.Write("triggerd.yaml", fmt.Sprintf(configuration, store, hook.URL, 9, "body.n >= 0"))
		for _, flags := range [][]string{{"--print", "--dry-run"}, {"--print"}} {
			printed := replayAll(t, p, "3 messages: 2 new events, 1 already stored", flags...).Stdout
			if strings.Count(printed, "\n") != 2 {
				t.Errorf("%v printed:\n%s", flags, printed)
			}
		}
		daemon.Await("the replayed events", func() bool { return delivered.Load() == 3 })
		daemon.Stop()
		p.WantEvents("all 0", "all 1", "all 2")
	})
}

func TestReplayLeavesDeadLettersThatAreMarkedForRetry(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, oneStream, "triggerd.db", "file: {path: in.jsonl}", "body.n")
	p.Write("in.jsonl", "not JSON\n")
	replayAll(t, p, "1 new dead letter")
	p.MustRun("dead", "retry", "--all")
	replayAll(t, p, "0 new dead letters")
	if dead := p.MustRun("dead", "list"); !strings.Contains(dead, `"retry":true`) {
		t.Errorf("the dead letters are:\n%s", dead)
	}
}

func TestReplayRefusesWhatItCannotDoRight(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, `
streams: {s: {file: {path: in.jsonl}}, d: {directory: {path: .}}}
triggers:
  all: {stream: s}
  dropped: {stream: d}
  calm: {stream: s, cooldown: {for: 1m}}
  tick: {schedule: {every: 1m}}
`)
	for call, cause := range map[string]string{
		"--from 1h":                   "name one trigger",
		"all":                         "say where to begin",
		"all --from 2026-13-01":       "is neither a time",
		"all --from 2999-01-01":       "is in the future",
		"all --from 1h --until 2h":    "is not later than",
		"all --from 1h":               "lines have no times",
		"all --from start --until 1h": "lines have no times",
		"calmm --from 1h":             `did you mean "calm"`,
		"calm --from start":           "keeps state",
		"tick --from 1h":              "is a schedule",
		"dropped --from 1h":           "directory has no history",
	} {
		p.Run(strings.Fields("replay "+call)...).Want(t, 2, cause)
	}
	p.Run("replay", "all", "--from", "start").Want(t, 1, "no such file")
}
