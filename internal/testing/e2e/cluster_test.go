//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

func statusOf(t *testing.T, daemon *daemontest.Process) report.Status {
	t.Helper()
	return getJSON[report.Status](t, daemon, "/v1/status")
}

// awaitDivision waits until the daemons are the only nodes and share that many leases evenly. It returns the owner of
// each.
func awaitDivision(t *testing.T, leases int, daemons ...*daemontest.Process) (owners map[string]*daemontest.Process) {
	t.Helper()
	daemons[0].Await("an even division", func() bool {
		owners = map[string]*daemontest.Process{}
		for _, daemon := range daemons {
			status := statusOf(t, daemon)
			at := slices.IndexFunc(status.Nodes, func(n report.Node) bool { return n.ID == status.Node })
			if at < 0 || len(status.Nodes) != len(daemons) || len(status.Nodes[at].Owns) < leases/len(daemons) {
				return false
			}
			for _, lease := range status.Nodes[at].Owns {
				owners[lease] = daemon
			}
		}
		return len(owners) == leases
	})
	return owners
}

// A load publishes numbered messages to some topics, steadily, until it is stopped.
type load struct {
	stop      chan struct{}
	publisher sync.WaitGroup
	count     int
	err       error
}

func startLoad(t *testing.T, cluster *kafkatest.Cluster, partitions int, topics ...string) *load {
	t.Helper()
	l, client := &load{stop: make(chan struct{})}, cluster.Client(kgo.RecordPartitioner(kgo.ManualPartitioner()))
	l.publisher.Go(func() {
		for tick := time.Tick(50 * time.Millisecond); l.err == nil; {
			var records []*kgo.Record
			for range 10 {
				for _, topic := range topics {
					body := fmt.Appendf(nil, `{"n":%d}`, l.count)
					records = append(records, &kgo.Record{Topic: topic, Partition: int32(l.count % partitions), Value: body})
				}
				l.count++
			}
			l.err = client.ProduceSync(t.Context(), records...).FirstErr()
			select {
			case <-tick:
			case <-l.stop:
				return
			}
		}
	})
	t.Cleanup(l.publisher.Wait)
	return l
}

// finish returns how many messages each topic has.
func (l *load) finish(t *testing.T) int {
	t.Helper()
	close(l.stop)
	l.publisher.Wait()
	must(t, l.err)
	return l.count
}

// awaitWork waits for a daemon itself to acknowledge more of a stream.
func awaitWork(t *testing.T, daemon *daemontest.Process, stream int) {
	t.Helper()
	acknowledged := func() int64 {
		status := statusOf(t, daemon)
		for _, node := range status.Nodes {
			at := slices.IndexFunc(node.Streams, func(s report.Stream) bool { return s.Name == status.Streams[stream].Name })
			if node.ID == status.Node && at >= 0 {
				return node.Streams[at].Acknowledged
			}
		}
		return 0
	}
	before := acknowledged()
	daemon.Await("more messages", func() bool { return acknowledged() > before })
}

func TestClusterSurvivesAKillAFreezeAndANewcomer(t *testing.T) {
	t.Parallel()
	cluster, hook, store := kafkatest.Start(t), newHook(t, always(http.StatusOK)), pgtest.Database(t)
	cluster.CreateTopic("shared", 6)
	cluster.CreateTopic("keyed", 6)
	p := daemontest.New(t, `
store: %q
cluster: {lease: 4s}
streams:
  shared: {kafka: {brokers: [%[2]q], topics: shared, group: shared, session_timeout: 3s}}
  keyed: {kafka: {brokers: [%[2]q], topics: keyed, group: keyed, session_timeout: 3s}}
triggers:
  all: {stream: shared, emit: body.n}
  some: {stream: shared, when: body.n %% 10 == 0, emit: body.n, to: hook}
  timer: {stream: keyed, emit: body.n, debounce: {key: body.n, quiet: 300ms}}
  tick: {schedule: {every: 200ms, catch_up: true}}
sinks:
  hook: {webhook: {url: %q}}
`, store, cluster.Brokers[0], hook.url)
	const leases = 3
	nodes := []*daemontest.Process{p.Start("run"), p.Start("run"), p.Start("run")}
	without := func(gone *daemontest.Process) []*daemontest.Process {
		return slices.DeleteFunc(slices.Clone(nodes), func(d *daemontest.Process) bool { return d == gone })
	}
	load := startLoad(t, cluster, 6, "shared", "keyed")
	owners := awaitDivision(t, leases, nodes...)
	for _, node := range nodes {
		awaitWork(t, node, 0)
	}

	killed := owners["sink/hook"]
	killed.Signal(os.Kill)
	nodes = without(killed)
	frozen := awaitDivision(t, leases, nodes...)["stream/keyed"]
	awaitWork(t, frozen, 1)
	frozen.Signal(syscall.SIGSTOP)
	survivor := without(frozen)[0]
	awaitDivision(t, leases, survivor)
	awaitWork(t, survivor, 1) // it has fired timers that the frozen node still takes for its own

	frozen.Signal(syscall.SIGCONT)
	frozen.AwaitLog("lease has lapsed")
	nodes = append(nodes, p.Start("run"))
	owner := awaitDivision(t, leases, nodes...)["stream/keyed"]

	// A thawed node nearly always notices before it writes. Here it cannot: its lease is taken behind its back.
	database, err := pgx.Connect(t.Context(), store)
	must(t, err)
	defer database.Close(t.Context()) //nolint:errcheck // its change is committed
	awaitWork(t, owner, 1)
	owner.Await("a stale write to be refused", func() bool {
		_, err = database.Exec(t.Context(), `UPDATE triggerd_leases SET token = token + 1 WHERE name = 'stream/keyed'`)
		must(t, err)
		return slices.ContainsFunc(nodes, func(d *daemontest.Process) bool {
			return strings.Contains(d.Stderr(), "a stale write was refused")
		})
	})

	count := load.finish(t)
	owner.Await("every event", func() bool {
		var stored int
		must(t, database.QueryRow(t.Context(),
			`SELECT count(*) FROM triggerd_events WHERE trigger_name IN ('all', 'timer')`).Scan(&stored))
		return stored >= 2*count && len(hook.data()) >= count/10
	})
	for _, node := range nodes {
		node.Signal(os.Interrupt)
	}
	for _, node := range nodes {
		node.Wait()
	}
	p.MustRun("run", "--drain") // anything that could still come twice would come now

	var want []string
	for n := range count {
		want = append(want, fmt.Sprint("all ", n), fmt.Sprint("timer ", n))
		if n%10 == 0 {
			want = append(want, fmt.Sprint("some ", n))
		}
	}
	ticks := p.Rows("events", "--trigger", "tick")
	times := fields[time.Time](t, ticks, "scheduled_at")
	for i, tick := range ticks {
		want = append(want, "tick "+string(tick.Data))
		if times[i].Sub(times[0]) != time.Duration(i)*200*time.Millisecond {
			t.Fatalf("the schedule's ticks are not each there once: %v", times)
		}
	}
	p.WantEvents(want...)
	if len(hook.data()) != count/10 || len(ticks) < 10 {
		t.Errorf("the webhook had %d events of %d, and there were %d ticks", len(hook.data()), count/10, len(ticks))
	}
}

// The lease is longer than any wait here, so none of this comes of its running out.
func TestNodesHandOverAtOnceAndSayWhenTheirTriggersDiffer(t *testing.T) {
	t.Parallel()
	hook := newHook(t, always(http.StatusOK))
	const configuration = `
store: %q
cluster: {lease: 1h}
drain_timeout: 200ms
streams: {lines: {file: {path: in.jsonl}}}
triggers: {all: {stream: lines, to: hook}%s}
sinks: {hook: {webhook: {url: %q}}}
`
	store := pgtest.Database(t)
	p := daemontest.New(t, configuration, store, "", hook.url)
	p.Write("other.yaml", fmt.Sprintf(configuration, store, ", extra: {stream: lines, when: 'false'}", hook.url))
	publish := func(to *daemontest.Process, deliveries int) {
		t.Helper()
		p.Append("in.jsonl", fmt.Sprintln(deliveries))
		to.Await("a delivery", func() bool { return len(hook.data()) == deliveries })
	}
	a, b := p.Start("run"), p.Start("run", "-c", "other.yaml")
	awaitDivision(t, 2, a, b)
	a.AwaitLog("the nodes have different triggers")
	b.AwaitGet("/v1/status", 200, "different triggers for stream lines")
	b.AwaitGet("/metrics", 200, "triggerd_cluster_disagreements 1", "triggerd_cluster_leases 1")
	p.Run("run", "--drain").Want(t, 1, "gave up", "waiting for its lease, which node")
	publish(a, 1)

	p.MustRun("trigger", "put", "live", "--stream", "lines", "--to", "hook")
	b.AwaitGet("/v1/triggers/live", 200, `"state":"active"`)
	publish(a, 3)

	b.Stop()
	awaitDivision(t, 2, a)
	publish(a, 5)
	a.AwaitGet("/metrics", 200, "triggerd_cluster_disagreements 0")
	a.Signal(os.Kill)
	c := p.Start("run")
	publish(c, 7)
	c.Stop()
	if rows := p.Rows("events"); len(rows) != 7 {
		t.Errorf("the events are %+v", rows)
	}
}
