package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// fetchBytes bounds what is read ahead from each broker, before decompression. A larger batch still arrives.
	fetchBytes = 4 << 20
	// fetchWait is also how long a newly assigned or resumed partition may wait behind an idle fetch.
	fetchWait = 250 * time.Millisecond
	// handoverTimeout bounds the last commit of a partition, for which the whole group is waiting.
	handoverTimeout = 3 * time.Second
	// leaveTimeout bounds each way of telling the group that a member has gone.
	leaveTimeout = time.Second
)

// errTopicReplaced asks the source for a new member.
var errTopicReplaced = errors.New("a topic was deleted or recreated")

// A member is one client's membership of the consumer group, and the partitions that the group has given it.
type member struct {
	config  Config
	cluster *cluster
	starts  map[partitionID]int64
	client  *kgo.Client
	// disconnect fails whatever the client is waiting for.
	disconnect context.CancelFunc
	committer  committer
	// unpolled is what is left of the last fetch. Only poll uses it.
	unpolled []run

	mu         sync.Mutex
	partitions map[partitionName]*partition
	// resting partitions are not fetched until their time is up.
	resting map[*partition]struct{}
	// interrupt wakes the poll that is waiting, if there is one.
	interrupt context.CancelFunc
	// obsolete wraps errTopicReplaced once that has happened.
	obsolete error
	// fault is the last failure to fetch or to dead-letter. It stands until its retry has had time to fail as well.
	fault        error
	faultExpires time.Time
}

func newMember(config Config, cluster *cluster, starts map[partitionID]int64) (*member, error) {
	ctx, disconnect := context.WithCancel(context.Background())
	m := &member{
		config:     config,
		cluster:    cluster,
		starts:     starts,
		disconnect: disconnect,
		partitions: map[partitionName]*partition{},
		resting:    map[*partition]struct{}{},
		interrupt:  func() {},
	}
	// The client may call back before NewClient has returned.
	m.mu.Lock()
	defer m.mu.Unlock()
	var err error
	m.client, err = config.connection().NewClient(
		kgo.WithContext(ctx),
		kgo.ConsumerGroup(config.Group),
		kgo.ConsumeTopics(config.Topics...),
		kgo.SessionTimeout(config.SessionTimeout),
		kgo.HeartbeatInterval(min(config.SessionTimeout/3, time.Second)),
		kgo.Balancers(kgo.CooperativeStickyBalancer()),
		kgo.DisableAutoCommit(),
		// Rebalances are held off only inside poll, while records are matched to their generations.
		kgo.BlockRebalanceOnPoll(),
		kgo.AdjustFetchOffsetsFn(m.onAssigned),
		kgo.OnPartitionsRevoked(m.onRevoked),
		kgo.OnPartitionsLost(m.onLost),
		kgo.ConsumeStartOffset(kgo.NewOffset().AtStart()),
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(),
		kgo.FetchMaxBytes(fetchBytes),
		kgo.FetchMaxWait(fetchWait),
		kgo.RetryBackoffFn(clientBackoff),
		kgo.WithPools(new(recordPool)),
	)
	if err != nil {
		disconnect()
		return nil, err
	}
	m.startCommitter(ctx)
	return m, nil
}

// clientBackoff is shorter than the client's own, which takes six failed fetches to report a recreated topic.
func clientBackoff(failures int) time.Duration {
	backoff := retry.New(100*time.Millisecond, time.Second)
	for range min(failures-1, 4) {
		backoff.NextBackOff()
	}
	return backoff.NextBackOff()
}

type groupOffsets = map[string]map[int32]kgo.Offset

// onAssigned takes on partitions and chooses where each is read from, given the group's commits.
func (m *member) onAssigned(ctx context.Context, offsets groupOffsets) (groupOffsets, error) {
	ctx, cancel := context.WithTimeout(ctx, m.config.RequestTimeout)
	defer cancel()
	found, err := m.cluster.surveyCommits(ctx)
	if err != nil {
		return nil, err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	var lanes []string
	for topic, partitions := range offsets {
		id, exists := found.topics[topic]
		if !exists {
			m.retire(topic)
			delete(offsets, topic)
			continue
		}
		for number, offset := range partitions {
			p := m.adopt(partitionID{partitionName{topic, number}, id})
			if start, pinned := m.starts[p.id]; found.partitions[p.id].foreign {
				partitions[number] = kgo.NewOffset().AtStart()
			} else if commit := offset.EpochOffset(); commit.Offset >= 0 {
				p.done, p.committed = commit, commit
			} else if pinned {
				p.done.Offset = start
				partitions[number] = kgo.NewOffset().At(start)
			}
			p.beginGeneration()
			m.commitSoon(p)
			lanes = append(lanes, p.lane)
		}
	}
	m.logLanes("partitions assigned", lanes)
	return offsets, nil
}

// adopt adds a partition that has no position yet. The caller holds mu.
func (m *member) adopt(id partitionID) *partition {
	m.drop(id.partitionName)
	p := &partition{
		member:    m,
		id:        id,
		lane:      id.String(),
		idPrefix:  id.messageIDPrefix(),
		done:      nowhere,
		committed: nowhere,
		barrier:   nowhere,
		backoff:   retry.New(m.config.RedeliveryBackoff, m.config.MaxRedeliveryBackoff),
	}
	m.partitions[id.partitionName] = p
	return p
}

// onRevoked commits what is settled and lets the partitions go. It does not wait for outstanding messages: the next
// owner reads them again.
func (m *member) onRevoked(ctx context.Context, _ *kgo.Client, revoked map[string][]int32) {
	if len(revoked) == 0 {
		return
	}
	if err := m.handOver(ctx); err != nil {
		m.config.Logger.Warn("the next owner will repeat some messages", "group", m.config.Group, "error", err)
	}
	m.release("partitions revoked", revoked)
}

// onLost commits nothing, since the partitions may already have another owner.
func (m *member) onLost(_ context.Context, _ *kgo.Client, lost map[string][]int32) {
	m.release("partitions lost", lost)
}

func (m *member) release(event string, partitions map[string][]int32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var lanes []string
	for topic, numbers := range partitions {
		for _, number := range numbers {
			if name := (partitionName{topic, number}); m.drop(name) {
				lanes = append(lanes, name.String())
			}
		}
	}
	m.logLanes(event, lanes)
}

// drop forgets a partition and reports whether the member had it. The caller holds mu.
func (m *member) drop(name partitionName) bool {
	p, owned := m.partitions[name]
	if owned {
		p.current = nil
		delete(m.partitions, name)
		m.endRest(p)
	}
	return owned
}

func (m *member) logLanes(event string, lanes []string) {
	if len(lanes) > 0 {
		slices.Sort(lanes)
		m.config.Logger.Info(event, "group", m.config.Group, "partitions", lanes)
	}
}

// retire has the next poll ask for a new member. The caller holds mu.
func (m *member) retire(topic string) {
	m.obsolete = fmt.Errorf("%w: %s", errTopicReplaced, topic)
	m.interrupt()
}

// rest stops fetching a partition for its next backoff. A cause makes the stream unhealthy. The caller holds mu.
func (m *member) rest(p *partition, cause error) {
	wait := p.backoff.NextBackOff()
	p.restUntil = time.Now().Add(wait)
	m.resting[p] = struct{}{}
	m.client.PauseFetchPartitions(p.id.asSet())
	m.interrupt()
	if cause != nil {
		m.fault, m.faultExpires = cause, p.restUntil.Add(time.Second)
		m.config.Logger.Warn("partition will be retried", "partition", p.lane, "after", wait, "error", cause)
	}
}

// endRest undoes rest. The client would otherwise keep the pause even through a reassignment. The caller holds mu.
func (m *member) endRest(p *partition) {
	if _, resting := m.resting[p]; resting {
		delete(m.resting, p)
		m.client.ResumeFetchPartitions(p.id.asSet())
	}
}

// health returns the fault that is holding the member up, if any.
func (m *member) health() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if time.Now().Before(m.faultExpires) {
		return m.fault
	}
	return m.committer.stalled
}

// leave commits what is settled, leaves the group and closes the client. It reports a failure of the commit.
func (m *member) leave(ctx context.Context) error {
	m.committer.stop()
	err := m.handOver(ctx)
	m.mu.Lock()
	for name := range m.partitions {
		m.drop(name)
	}
	m.mu.Unlock()

	orderly, cancel := context.WithTimeout(ctx, leaveTimeout)
	defer cancel()
	left := m.client.LeaveGroupContext(orderly) == nil
	m.disconnect()
	m.client.Close()
	// The client will not leave in the middle of a join, and a join can wait out a dead member's whole session.
	if id, _ := m.client.GroupMetadata(); !left && id != "" {
		abrupt, cancel := context.WithTimeout(ctx, leaveTimeout)
		defer cancel()
		if err := m.cluster.removeMember(abrupt, id); err != nil {
			m.config.Logger.Debug("the group will notice this member's absence by itself", "error", err)
		}
	}
	return err
}
