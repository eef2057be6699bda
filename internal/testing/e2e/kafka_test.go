package e2e

import (
	"context"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

const ordersPartitions = 4

// kafkaProject returns a project with two triggers over the topic "orders" of a new cluster.
func kafkaProject(t *testing.T, store string) (*daemontest.Project, *kafkatest.Cluster) {
	t.Helper()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("orders", ordersPartitions)
	return daemontest.New(t, `
store: %q
streams:
  orders:
    kafka: {brokers: [%q], topics: [orders], group: g, session_timeout: 2s}
triggers:
  all: {stream: orders, emit: body.n}
  odd: {stream: orders, when: body.kind == "odd", emit: body.n}
`, store, cluster.Brokers[0]), cluster
}

// produceOrders publishes numbered messages, and returns the events that kafkaProject's triggers fire for them.
func produceOrders(cluster *kafkatest.Cluster, from, to int) (events []string) {
	var records []*kgo.Record
	for n := from; n < to; n++ {
		kind := "even"
		events = append(events, fmt.Sprint("all ", n))
		if n%2 == 1 {
			kind, events = "odd", append(events, fmt.Sprint("odd ", n))
		}
		body := fmt.Appendf(nil, `{"n":%d,"kind":%q}`, n, kind)
		records = append(records, &kgo.Record{Topic: "orders", Partition: int32(n % ordersPartitions), Value: body})
	}
	cluster.ProduceRecords(records...)
	return events
}

func wantAllCommitted(t *testing.T, cluster *kafkatest.Cluster) {
	t.Helper()
	if committed, ends := cluster.Committed("g", "orders"), cluster.Ends("orders"); !maps.Equal(committed, ends) {
		t.Errorf("committed %v of %v", committed, ends)
	}
}

func TestMessagesFromKcatFireTriggers(t *testing.T) {
	t.Parallel()
	kafkatest.RequireKcat(t)
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		p, cluster := kafkaProject(t, store)
		cluster.Kcat("k1|{\"n\":1,\"kind\":\"odd\"}\nk2|{\"n\":2}\n", "-P", "-t", "orders", "-K", "|")
		p.MustRun("run", "--drain")
		p.WantEvents("all 1", "odd 1", "all 2")
		if row := p.Rows("events", "--trigger", "odd")[0]; row.Key != "k1" || row.Stream != "orders" {
			t.Errorf("the event is %+v", row)
		}
		wantAllCommitted(t, cluster)
	})
}

func TestKafkaSurvivesKillsInMidStream(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		p, cluster := kafkaProject(t, store)
		const rounds, perRound = 4, 3000
		var want []string
		interrupted := 0
		for round := range rounds {
			want = append(want, produceOrders(cluster, round*perRound, (round+1)*perRound)...)
			p.KillInMidStream(1 + 200*round)
			if !maps.Equal(cluster.Committed("g", "orders"), cluster.Ends("orders")) {
				interrupted++
			}
		}
		t.Logf("%d of %d kills left offsets uncommitted", interrupted, rounds)
		p.MustRun("run", "--drain")
		p.WantEvents(want...)
		wantAllCommitted(t, cluster)
	})
}

func TestBadInputCostsNoNeighbour(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		p, cluster := kafkaProject(t, store)
		binary := []byte("\x00\xff\xfe'\"\n")
		records := []*kgo.Record{
			{Value: []byte(`{"n":0}`)},
			{Value: []byte("not JSON")},
			{Value: binary, Key: binary, Headers: []kgo.RecordHeader{{Key: string(binary), Value: binary}}},
			{Value: []byte(`{"n":1}`), Key: binary, Headers: []kgo.RecordHeader{{Key: string(binary), Value: binary}}},
			{Value: []byte(`{"n":2}`), Key: slices.Repeat(binary, 200_000)},
			{Value: []byte(`{"n":"\u0000"}`)},
			{Value: []byte(strings.Repeat("[", 257) + strings.Repeat("]", 257))},
			{Value: []byte(`"` + strings.Repeat("x", 16<<20) + `"`)},
			{Value: []byte(`{"no":"n"}`)},
			{Value: []byte(`{"n":3}`)},
		}
		for _, record := range records {
			record.Topic = "orders"
		}
		cluster.ProduceRecords(records...)
		p.MustRun("run", "--drain")
		p.WantEvents("all 0", "all 1", "all 2", `all "\u0000"`, "all 3")
		wantAllCommitted(t, cluster)

		dead := p.Rows("dead", "list")
		for reason, want := range map[string]int{"invalid JSON": 2, "limit of 256": 1, "limit of 16 MiB": 1, "body.n": 1} {
			got := slices.DeleteFunc(slices.Clone(dead), func(d daemontest.Row) bool {
				return !strings.Contains(d.Reason, reason)
			})
			if len(got) != want || len(dead) != 5 {
				t.Errorf("%d dead letters say %q, want %d among 5: %+v", len(got), reason, want, dead)
			}
		}
	})
}

func TestStoreOutageCommitsNothingAndEndsUnaided(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	p, cluster := kafkaProject(t, server.URL())
	must(t, server.Stop())

	p.Env = []string{"TRIGGERD_DRAIN_TIMEOUT=300ms"}
	p.Run("run", "--drain").Want(t, 1, "gave up", "store", "refused")

	want := produceOrders(cluster, 0, 100)
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 503, "store", "refused")
	must(t, server.Restart())
	before := cluster.Ends("orders")
	cluster.AwaitCommitted("g", "orders", before)

	must(t, server.Crash())
	want = append(want, produceOrders(cluster, 100, 200)...)
	daemon.AwaitGet("/metrics", 200, `triggerd_outstanding_messages{stream="orders"} 100`, "triggerd_store_up 0")
	daemon.AwaitGet("/readyz", 503, "store")
	if committed := cluster.Committed("g", "orders"); !maps.Equal(committed, before) {
		t.Errorf("committed %v with the store down, want %v", committed, before)
	}

	must(t, server.Restart())
	cluster.AwaitCommitted("g", "orders", cluster.Ends("orders"))
	daemon.AwaitGet("/readyz", 200)
	p.WantEvents(want...)

	// With messages stuck in flight, the first signal waits for them and the second does not.
	must(t, server.Crash())
	produceOrders(cluster, 200, 201)
	daemon.AwaitGet("/metrics", 200, `triggerd_outstanding_messages{stream="orders"} 1`+"\n")
	daemon.Signal(syscall.SIGTERM)
	daemon.AwaitLog("signal again")
	daemon.Signal(os.Interrupt)
	daemon.Wait().Want(t, 1, "stopped at once")
}

func TestBrokerThatGoesAwayShowsInReadinessAndEndsADrain(t *testing.T) {
	t.Parallel()
	p, cluster := kafkaProject(t, "triggerd.db")
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 200)
	daemon.AwaitGet("/metrics", 200, `triggerd_lag_messages{stream="orders"} 0`)
	cluster.Fake.Close()
	daemon.AwaitGet("/readyz", 503, `stream "orders"`)
	daemon.Signal(os.Kill)
	daemon.Wait()

	p.Env = []string{"TRIGGERD_DRAIN_TIMEOUT=1s"}
	p.Run("run", "--drain").Want(t, 1, "gave up", `stream "orders"`, cluster.Brokers[0])
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A consumer that holds partitions and commits nothing stands for a node that has died within its session.
func TestPartitionsThatNobodyReadsShowInLagAndStatus(t *testing.T) {
	t.Parallel()
	p, cluster := kafkaProject(t, "triggerd.db")
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 200)
	assigned := make(chan struct{}, ordersPartitions)
	cluster.Client(kgo.ConsumerGroup("g"), kgo.ConsumeTopics("orders"), kgo.DisableAutoCommit(),
		kgo.OnPartitionsAssigned(func(_ context.Context, _ *kgo.Client, added map[string][]int32) {
			if len(added) > 0 && len(assigned) == 0 {
				assigned <- struct{}{}
			}
		}))
	daemon.Await("the other member's partitions", func() bool { return len(assigned) > 0 })

	lag := regexp.MustCompile(`triggerd_lag_seconds\{stream="orders"\} (\S+)`)
	published := 0
	daemon.Await("the lag to show", func() bool {
		// The daemon's own partitions stay busy, and would keep a lag near zero if only they counted.
		produceOrders(cluster, published, published+ordersPartitions)
		published += ordersPartitions
		_, metrics := daemon.Get("/metrics")
		seconds, err := strconv.ParseFloat(lag.FindStringSubmatch(metrics)[1], 64)
		return err == nil && seconds > 10
	})
	daemon.AwaitGet("/v1/status", 200, "that should read them commits nothing")
}

func TestADaemonThatCannotJoinItsGroupIsNotReady(t *testing.T) {
	t.Parallel()
	p, cluster := kafkaProject(t, "triggerd.db")
	full := cluster.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.JoinGroup}, TopLevel: true, Err: kerr.GroupMaxSizeReached, Count: -1,
	})
	daemon := p.Start("run")
	daemon.AwaitGet("/readyz", 503, "waiting to join group", "GROUP_MAX_SIZE_REACHED")
	daemon.AwaitGet("/v1/status", 200, `"problems":[{"subject":"stream"`)
	if strings.Contains(daemon.Stderr(), "stream is connected") {
		t.Errorf("it logged:\n%s", daemon.Stderr())
	}
	full.Remove()
	daemon.AwaitGet("/readyz", 200)
	daemon.AwaitLog("stream is connected")
}

func TestRecordsDeletedUnreadBecomeADeadLetter(t *testing.T) {
	t.Parallel()
	p, cluster := kafkaProject(t, "triggerd.db")
	p.MustRun("run", "--drain")
	cluster.Produce("orders", 2, `{"n":0}`, `{"n":1}`, `{"n":2}`)
	cluster.DeleteRecords("orders", 2, 2)
	p.Run("run", "--drain").Want(t, 0, "WARN", "offsets 0 to 1")
	p.WantEvents("all 2")
	if dead := p.Rows("dead", "list"); len(dead) != 1 || !strings.Contains(dead[0].Reason, "partition orders/2") {
		t.Errorf("the dead letters are %+v", dead)
	}
	wantAllCommitted(t, cluster)
}
