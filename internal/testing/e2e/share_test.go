//go:build unix

package e2e

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

const shareProject = `
store: %q
streams:
  jobs: {kafka: {brokers: [%q], topics: jobs, %s}}
triggers:
  all: {stream: jobs, emit: body.n}
`

func TestRealTwoNodesOnAShareGroupStoreEveryEventOnceThroughKills(t *testing.T) {
	t.Parallel()
	cluster, _ := kafkatest.StartReal(t, kafkatest.ApacheOptions{})
	cluster.CreateTopic("jobs", 1) // fewer partitions than nodes
	p := daemontest.New(t, shareProject, pgtest.Database(t), cluster.Brokers[0], "share_group: jobs")
	nodes := []*daemontest.Process{p.Start("run"), p.Start("run")}
	load := startLoad(t, cluster, 1, "jobs")
	var want []string
	for kill := range 6 {
		for _, node := range nodes {
			awaitWork(t, node, 0)
		}
		// A burst on top of the steady load has the nodes hold records when the kill comes.
		var burst []string
		for range 3000 {
			n := -1 - len(want)
			burst, want = append(burst, fmt.Sprintf(`{"n":%d}`, n)), append(want, fmt.Sprint("all ", n))
		}
		cluster.Produce("jobs", 0, burst...)
		victim := kill % len(nodes)
		nodes[victim].Signal(syscall.SIGKILL)
		nodes[victim].Wait()
		nodes[victim] = p.Start("run")
		awaitWork(t, nodes[victim], 0)
	}
	for n := range load.finish(t) {
		want = append(want, fmt.Sprint("all ", n))
	}
	for _, node := range nodes {
		node.Stop()
	}
	p.MustRun("run", "--drain")
	p.WantEvents(want...)
}

func TestASwitchToAShareGroupStoresNothingTwice(t *testing.T) {
	t.Parallel()
	cluster := kafkatest.Start(t)
	cluster.CreateTopic("jobs", 2)
	cluster.Produce("jobs", 0, `{"n":1}`)
	p := daemontest.New(t, shareProject, "triggerd.db", cluster.Brokers[0], "group: before")
	p.MustRun("run", "--drain")
	cluster.Produce("jobs", 1, `{"n":2}`)

	// The first share group goes on from the consumer group's place, and the second reads the topic again.
	for group, wantRead := range []int64{1, 2} {
		key := fmt.Sprint("share_group: after-", group)
		p.Write("triggerd.yaml", fmt.Sprintf(shareProject, "triggerd.db", cluster.Brokers[0], key))
		node := p.Start("run")
		node.Await(fmt.Sprint(wantRead, " records and no lag"), func() bool {
			nodes := statusOf(t, node).Nodes
			if len(nodes) == 0 || len(nodes[0].Streams) == 0 {
				return false
			}
			stream := nodes[0].Streams[0]
			return stream.Acknowledged == wantRead && stream.LagMessages != nil && *stream.LagMessages == 0
		})
		node.Stop()
		p.WantEvents("all 1", "all 2")
	}
	p.Run("replay", "all", "--from", "1h").Want(t, 0, "2 messages: 0 new events, 2 already stored")
}

func TestCheckRefusesTheKeysOfAConsumerGroupBesideAShareGroup(t *testing.T) {
	t.Parallel()
	p := daemontest.New(t, shareProject, "triggerd.db", "127.0.0.1:1", "share_group: s, group: g, session_timeout: 10s")
	p.Run("check").Want(t, 2, "kafka.group: a share group takes the place", "kafka.session_timeout: a share group has no")
}
