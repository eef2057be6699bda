//go:build unix

package e2e

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/testserver"
)

const soakPartitions = 6

// A soak is three brokers of Apache Kafka under steady load, and daemons that share a group and a store.
type soak struct {
	t       *testing.T
	cluster *kafkatest.Cluster
	apache  *kafkatest.Apache
	// direct daemons reach the brokers themselves, and watched ones through a proxy that calls onRequest.
	direct, watched *daemontest.Project
	onRequest       atomic.Pointer[func(kmsg.Key)]

	published atomic.Int64
	stopLoad  func()
}

func startSoak(t *testing.T) *soak {
	t.Helper()
	testserver.RequireSoak(t)
	s := &soak{t: t}
	s.cluster, s.apache = kafkatest.StartReal(t, kafkatest.ApacheOptions{
		Brokers: 3,
		Listeners: []kafkatest.Listener{kafkatest.WatchedListener(t, "WATCHED", func(key kmsg.Key) {
			if onRequest := s.onRequest.Load(); onRequest != nil {
				(*onRequest)(key)
			}
		})},
	})
	s.cluster.CreateTopic("orders", soakPartitions)
	store := pgtest.Database(t)
	project := func(brokers []string) *daemontest.Project {
		return daemontest.New(t, `
store: %q
streams:
  orders:
    kafka: {brokers: [%q, %q, %q], topics: [orders], group: g, session_timeout: %v}
triggers:
  all: {stream: orders, emit: body.n}
`, store, brokers[0], brokers[1], brokers[2], kafkatest.MinSessionTimeout)
	}
	s.direct, s.watched = project(s.apache.Brokers), project(s.apache.Listeners["WATCHED"])
	s.startLoad()
	return s
}

// startLoad publishes up to 2,000 messages a second. The producer is idempotent, so each is in the topic once.
func (s *soak) startLoad() {
	client := s.cluster.Client(kgo.DefaultProduceTopic("orders"))
	ctx, cancel := context.WithCancel(context.Background())
	var load sync.WaitGroup
	s.stopLoad = func() { cancel(); load.Wait() }
	s.t.Cleanup(s.stopLoad)
	load.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(30 * time.Millisecond) {
			var records []*kgo.Record
			for i := range int64(10 * soakPartitions) {
				n := s.published.Load() + i
				records = append(records, &kgo.Record{Partition: int32(n % soakPartitions), Value: fmt.Appendf(nil, `{"n":%d}`, n)})
			}
			sending, cancel := context.WithTimeout(context.Background(), daemontest.Patience)
			err := client.ProduceSync(sending, records...).FirstErr()
			cancel()
			if err != nil {
				s.t.Errorf("publishing: %v", err)
				return
			}
			s.published.Add(int64(len(records)))
		}
	})
}

// awaitProgress waits until every partition is committed beyond all that has been published so far.
func (s *soak) awaitProgress(daemon *daemontest.Process, when string) {
	s.t.Helper()
	began, goal := time.Now(), s.published.Load()/soakPartitions+20
	var commits kadm.OffsetResponses
	var err error
	defer func() {
		if s.t.Failed() {
			s.t.Logf("the goal was %d, and the last answer %v, %v", goal, commits, err)
		}
	}()
	daemon.Await("commits "+when, func() bool {
		ctx, cancel := context.WithTimeout(s.t.Context(), 5*time.Second)
		defer cancel()
		if commits, err = s.cluster.Admin.FetchOffsets(ctx, "g"); err != nil {
			s.cluster.Connect() // The client would keep asking a coordinator that has died.
			time.Sleep(500 * time.Millisecond)
		}
		reached := 0
		for _, commit := range commits["orders"] {
			if commit.At >= goal {
				reached++
			}
		}
		return reached == soakPartitions
	})
	s.t.Logf("%s, the group caught up in %v", when, time.Since(began).Round(100*time.Millisecond))
}

// awaitMembers waits until the group is stable, with that many members and partitions for each.
func (s *soak) awaitMembers(daemon *daemontest.Process, count int) {
	s.t.Helper()
	daemon.Await(fmt.Sprint(count, " members"), func() bool {
		groups, _ := s.cluster.Admin.DescribeGroups(s.t.Context(), "g")
		busy := 0
		for _, member := range groups["g"].Members {
			if assigned, ok := member.Assigned.AsConsumer(); ok && len(assigned.Topics) > 0 {
				busy++
			}
		}
		return groups["g"].State == "Stable" && len(groups["g"].Members) == count && busy == count
	})
}

// awaitInSync waits until every broker has all of every partition, the group's offsets included.
func (s *soak) awaitInSync(daemon *daemontest.Process) {
	s.t.Helper()
	daemon.Await("the replicas to be in sync", func() bool {
		metadata, err := s.cluster.Admin.Metadata(s.t.Context(), "orders", "__consumer_offsets")
		inSync := err == nil && metadata.Topics.Error() == nil
		for _, topic := range metadata.Topics {
			for _, partition := range topic.Partitions {
				inSync = inSync && len(partition.ISR) == len(s.apache.Brokers)
			}
		}
		return inSync
	})
}

// finish checks that the running daemons deal with everything, and that it is stored once.
func (s *soak) finish(daemons ...*daemontest.Process) {
	s.t.Helper()
	s.stopLoad()
	s.cluster.AwaitCommitted("g", "orders", s.cluster.Ends("orders"))
	for _, daemon := range daemons {
		daemon.AwaitGet("/readyz", 200)
		daemon.Stop()
	}
	want := make([]string, s.published.Load())
	for n := range want {
		want[n] = fmt.Sprint("all ", n)
	}
	s.direct.WantEvents(want...)
	if dead := s.direct.Rows("dead", "list"); len(dead) > 0 {
		s.t.Errorf("there are dead letters: %+v", dead)
	}
	s.t.Logf("%d events are stored once", len(want))
}

func TestSoakBrokersFailAndRestartUnderLoad(t *testing.T) {
	s := startSoak(t)
	first, second := s.direct.Start("run"), s.direct.Start("run")
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the second daemon logged:\n%s", second.Stderr())
		}
	})
	s.awaitMembers(first, 2)
	s.awaitProgress(first, "at the start")

	for name, find := range map[string]func() int32{
		"a leader": func() int32 {
			topics, err := s.cluster.Admin.ListTopics(t.Context(), "orders")
			must(t, err)
			return topics["orders"].Partitions[0].Leader
		},
		"the coordinator": func() int32 {
			found := s.cluster.Admin.FindGroupCoordinators(t.Context(), "g")["g"]
			must(t, found.Err)
			return found.NodeID
		},
	} {
		id := int(find())
		s.apache.Kill(id)
		s.awaitProgress(first, "with "+name+" killed")
		must(t, s.apache.Start(id))
		s.awaitInSync(first)
	}

	for id := range s.apache.Brokers {
		must(t, s.apache.Stop(id))
		s.awaitProgress(first, fmt.Sprintf("with broker %d stopped", id))
		must(t, s.apache.Start(id))
		s.awaitInSync(first)
	}
	s.finish(first, second)
}

// signalAt sends the watched daemon a signal at its first request that completes the steps, each of which is any one of
// its keys. The channel is closed once it has.
func (s *soak) signalAt(daemon *daemontest.Process, signal os.Signal, steps ...[]kmsg.Key) <-chan struct{} {
	var mu sync.Mutex
	sent := make(chan struct{})
	s.onRequest.Store(new(func(key kmsg.Key) {
		mu.Lock()
		defer mu.Unlock()
		if len(steps) == 0 || !slices.Contains(steps[0], key) {
			return
		}
		steps = steps[1:]
		if len(steps) == 0 {
			daemon.Signal(signal)
			close(sent)
		}
	}))
	return sent
}

func TestSoakADaemonFailsInMidRebalance(t *testing.T) {
	s := startSoak(t)
	steady := s.direct.Start("run")
	s.awaitMembers(steady, 1)
	join, syncing := []kmsg.Key{kmsg.JoinGroup}, []kmsg.Key{kmsg.SyncGroup}

	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		for _, moment := range []string{"joins", "syncs", "revokes"} {
			when := fmt.Sprintf("after a daemon was %v while it %s", signal, moment)
			survivors := []*daemontest.Process{}
			victim := s.watched.Start("run")
			var sent <-chan struct{}
			switch moment {
			case "joins": // The first request only asks for a member ID.
				sent = s.signalAt(victim, signal, join, join)
			case "syncs":
				sent = s.signalAt(victim, signal, syncing)
			case "revokes": // A member learns from a sync what to give up, commits that, and then joins again.
				s.awaitMembers(victim, 2)
				sent = s.signalAt(victim, signal, syncing, []kmsg.Key{kmsg.OffsetCommit, kmsg.JoinGroup})
				survivors = append(survivors, s.direct.Start("run"))
			}
			select {
			case <-sent:
			case <-time.After(daemontest.Patience):
				t.Fatalf("the daemon never %s; it logged:\n%s", moment, victim.Stderr())
			}
			s.awaitMembers(steady, 1+len(survivors))
			s.awaitProgress(steady, when)

			if signal == syscall.SIGSTOP {
				victim.Signal(syscall.SIGCONT)
				survivors = append(survivors, victim)
				s.awaitMembers(victim, 1+len(survivors))
				s.awaitProgress(victim, "after it came back")
			}
			for _, daemon := range survivors {
				daemon.Stop()
			}
			s.awaitMembers(steady, 1)
		}
	}
	s.finish(steady)
}
