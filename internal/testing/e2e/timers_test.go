package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
)

const timedTriggers = `
store: %q
streams:
  s: {kafka: {brokers: [%q], topics: [s], group: %s, session_timeout: 2s}, id: body.n}
triggers:
  silence: {stream: s, when: body.type == "end", silence: {key: body.k, after: 300ms}}
  heartbeat: {stream: s, heartbeat: {key: body.k, start: body.type == "start", end: body.type == "end", every: 2s}}
  debounce: {stream: s, when: body.type == "end", emit: body.n, debounce: {key: body.k, quiet: 200ms}}
  cooldown: {stream: s, emit: body.n, cooldown: {key: body.k, for: 1h}}
  batch: {stream: s, emit: body.n, batch: {key: body.k, size: 3, max_wait: 300ms}}
  schedule: {schedule: {every: 100ms, catch_up: true}}
`

// Each key gets this many messages: a start, some others, and an end.
const perKey = 5

// What is checked here holds however the kills fall and however slow the machine is.
func TestTimedTriggersSurviveKills(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		cluster := kafkatest.Start(t)
		cluster.CreateTopic("s", 2)
		const rounds, keysPerRound = 4, 100
		p := daemontest.New(t, "")
		for round := range rounds {
			var records []*kgo.Record
			for n := round * keysPerRound * perKey; n < (round+1)*keysPerRound*perKey; n++ {
				kind := [perKey]string{"start", "move", "start", "move", "end"}[n%perKey]
				body := fmt.Appendf(nil, `{"n":%d,"k":%d,"type":%q}`, n, n/perKey, kind)
				records = append(records, &kgo.Record{Topic: "s", Partition: int32(n / perKey % 2), Value: body})
			}
			cluster.ProduceRecords(records...)
			// A new group each time has everything redelivered, however much was committed.
			p.Write("triggerd.yaml", fmt.Sprintf(timedTriggers, store, cluster.Brokers[0], fmt.Sprint("g", round)))
			daemon := p.Start("run", "--print")
			daemon.Await("a batch", func() bool { return strings.Contains(daemon.Stdout(), `"trigger":"batch"`) })
			daemon.Signal(os.Kill)
			daemon.Wait()
		}
		p.Write("triggerd.yaml", fmt.Sprintf(timedTriggers, store, cluster.Brokers[0], "last"))
		p.MustRun("run", "--drain")
		time.Sleep(time.Second) // for the last timers to be due
		p.MustRun("run", "--drain")

		byKey := map[string][]daemontest.Row{}
		for _, row := range p.Rows("events") {
			byKey[row.Trigger+" "+row.Key] = append(byKey[row.Trigger+" "+row.Key], row)
		}
		for k := range rounds * keysPerRound {
			checkKey(t, k, func(trigger string) []daemontest.Row { return byKey[fmt.Sprint(trigger, " ", k)] })
		}
		ticks := fields[time.Time](t, byKey["schedule schedule"], "scheduled_at")
		if len(ticks) < 10 || ticks[len(ticks)-1].Sub(ticks[0]) != time.Duration(len(ticks)-1)*100*time.Millisecond ||
			len(slices.Compact(ticks)) != len(ticks) {
			t.Errorf("the schedule's ticks are not each there once: %v", ticks)
		}
	})
}

func checkKey(t *testing.T, k int, events func(trigger string) []daemontest.Row) {
	t.Helper()
	first := k * perKey
	if got := events("silence"); len(got) != 1 {
		t.Fatalf("key %d fell silent %d times", k, len(got))
	}
	for trigger, want := range map[string]int{"cooldown": first, "debounce": first + perKey - 1} {
		if got := events(trigger); len(got) != 1 || string(got[0].Data) != fmt.Sprint(want) {
			t.Fatalf("key %d: %s fired %+v, want once with %d", k, trigger, got, want)
		}
	}
	items := slices.Concat(fields[[]int](t, events("batch"), "items")...)
	if !slices.Equal(items, []int{first, first + 1, first + 2, first + 3, first + 4}) {
		t.Fatalf("key %d: the batches hold %v", k, items)
	}
	phases := strings.Join(fields[string](t, events("heartbeat"), "phase"), " ")
	if !strings.HasSuffix(phases, "end") || strings.ReplaceAll(phases, "beat ", "") != "start end" {
		t.Fatalf("key %d: the session went %q", k, phases)
	}
}

// fields returns one field from the data of each row.
func fields[T any](t *testing.T, rows []daemontest.Row, name string) []T {
	t.Helper()
	values := make([]T, len(rows))
	for i, row := range rows {
		var data map[string]json.RawMessage
		must(t, json.Unmarshal(row.Data, &data))
		must(t, json.Unmarshal(data[name], &values[i]))
	}
	return values
}

func TestARunningDaemonFiresEachKindOfTimer(t *testing.T) {
	t.Parallel()
	example, err := filepath.Abs("testdata/timers.yaml")
	must(t, err)
	p := daemontest.New(t, "")
	p.Env = []string{"TRIGGERD_STORE=" + filepath.Join(p.Dir, "timers.db")}
	daemon := p.Start("run", "-c", example, "--print")
	for _, trigger := range []string{"player-idle", "player-online", "last-move", "first-move", "moves", "tick"} {
		daemon.Await(trigger, func() bool { return strings.Contains(daemon.Stdout(), `"trigger":"`+trigger+`"`) })
	}
	daemon.Stop()
}

func TestRenamedStreamKeepsItsParkedMessagesAndAGoneOneIsWarnedOf(t *testing.T) {
	t.Parallel()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("s", 1)
	p := daemontest.New(t, "")
	configure := func(stream, group string) {
		p.Write("triggerd.yaml", fmt.Sprintf(`
streams: {%s: {kafka: {brokers: [%q], topics: [s], group: %s, start_at: earliest}}}
triggers: {t: {stream: %[1]s}}
`, stream, cluster.Brokers[0], group))
	}
	cluster.ProduceRecords(&kgo.Record{Topic: "s", Value: []byte("1")}, &kgo.Record{Topic: "s", Value: []byte("bad")})
	configure("old", "g")
	p.MustRun("pause", "t")
	p.MustRun("run", "--drain")
	p.WantEvents()

	configure("new", "g")
	p.MustRun("resume", "t")
	p.MustRun("run", "--drain")
	p.WantEvents("t 1")

	configure("unrelated", "other")
	p.MustRun("dead", "retry", "--all")
	daemon := p.Start("run")
	daemon.AwaitGet("/v1/status", 200, `marked for retry by stream \"old\"`)
	daemon.Stop()
}
