package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// handoverTimeout bounds the last commit of a partition, for which the whole group is waiting.
	handoverTimeout = 3 * time.Second
	// leaveTimeout bounds each way of telling the group that a member has gone.
	leaveTimeout = time.Second
)

// errTopicReplaced asks the source for a new member.
var errTopicReplaced = errors.New("a topic was deleted or recreated")

// A member is one client's membership of the consumer group, and the partitions that the group has given it.
type member struct {
	config   Config
	cluster  *cluster
	place    *place
	findings *findings.List
	client   *kgo.Client
	// disconnect fails whatever the client is waiting for.
	disconnect context.CancelFunc
	committer  committer
	readAhead  *readAhead
	// unpolled is what is left of the last fetch. Only poll uses it.
	unpolled []run
	// verifyAgainAt is when to repeat a check of logs that could not be made. Only poll uses it.
	verifyAgainAt  time.Time
	disconnections disconnections

	mu sync.Mutex
	// topics are those that the client has been told to read.
	topics     *topicList
	partitions map[partitionName]*partition
	// paused partitions are not fetched until their time is up.
	paused map[*partition]struct{}
	// unverified partitions are not polled until their logs have been checked.
	unverified map[*partition]struct{}
	// trimmed has the start of each log that a survey found to be beyond what the member has fetched.
	trimmed map[*partition]int64
	joining joining
	// interrupt wakes the poll that is waiting, if there is one.
	interrupt context.CancelFunc
	// obsolete wraps errTopicReplaced once that has happened.
	obsolete error
	// fault is the last failure to fetch or to dead-letter. It stands until its retry has had time to fail as well.
	fault        error
	faultExpires time.Time
}

func newMember(cluster *cluster, place *place, list *findings.List, share *budget.Share) (*member, error) {
	config := cluster.config
	ctx, disconnect := context.WithCancel(context.Background())
	m := &member{
		config:     config,
		cluster:    cluster,
		place:      place,
		topics:     cluster.topics.Load(),
		findings:   list,
		disconnect: disconnect,
		readAhead:  newReadAhead(share, cluster.decompressor),
		partitions: map[partitionName]*partition{},
		paused:     map[*partition]struct{}{},
		unverified: map[*partition]struct{}{},
		trimmed:    map[*partition]int64{},
		joining:    joining{awaited: map[partitionName]struct{}{}},
		interrupt:  func() {},
	}
	if len(m.topics.names) > 0 { // The client joins no group until it has a topic.
		m.joining.begin()
	}
	// The client may call back before NewClient has returned.
	m.mu.Lock()
	defer m.mu.Unlock()
	options := []kgo.Opt{
		kgo.WithContext(ctx),
		kgo.ConsumerGroup(config.Group),
		kgo.ConsumeTopics(m.topics.names...),
		kgo.SessionTimeout(config.SessionTimeout),
		kgo.RebalanceTimeout(rebalanceTimeout),
		kgo.HeartbeatInterval(min(config.SessionTimeout/3, time.Second)),
		kgo.Balancers(kgo.CooperativeStickyBalancer()),
		kgo.DisableAutoCommit(),
		// Rebalances are held off only inside poll, while records are matched to their generations.
		kgo.BlockRebalanceOnPoll(),
		kgo.OnPartitionsAssigned(m.onJoined),
		kgo.AdjustFetchOffsetsFn(m.onAssigned),
		kgo.OnPartitionsRevoked(m.onRevoked),
		kgo.OnPartitionsLost(m.onLost),
		kgo.ConsumeStartOffset(kgo.NewOffset().AtStart()),
		kgo.ConsumeResetOffset(kgo.NewOffset().AtStart()),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()),
		kgo.KeepControlRecords(),
		kgo.FetchMaxBytes(m.readAhead.firstFetchBytes()),
		kgo.WithDecompressor(m.readAhead.decompressor),
		kgo.FetchMaxWait(config.FetchWait),
		kgo.RetryBackoffFn(clientBackoff),
		kgo.WithPools(new(recordPool)),
		kgo.WithHooks(&m.joining, &m.disconnections, m.readAhead),
	}
	if slices.ContainsFunc(m.topics.names, place.lackedID) {
		// The client rides these out by itself, but one may be the only sign that a topic was deleted.
		options = append(options, kgo.KeepRetryableFetchErrors())
	}
	var err error
	if m.client, err = config.connection().NewClient(options...); err != nil {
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

// requestReplacement has the next poll ask for a new member. The caller holds mu.
func (m *member) requestReplacement(topic string) {
	m.obsolete = fmt.Errorf("%w: %s", errTopicReplaced, topic)
	m.interrupt()
}

// backOff stops fetching a partition for its next backoff. A cause makes the stream unhealthy. The caller holds mu.
func (m *member) backOff(p *partition, cause error) {
	wait := p.backoff.NextBackOff()
	p.pausedUntil = time.Now().Add(wait)
	m.paused[p] = struct{}{}
	m.client.PauseFetchPartitions(p.id.asSet())
	m.interrupt()
	if cause != nil {
		m.fault, m.faultExpires = cause, p.pausedUntil.Add(time.Second)
		m.config.Logger.Warn("partition will be retried", "partition", p.lane, "after", wait, "error", cause)
	}
}

// resume undoes backOff. The client would otherwise keep the pause through a reassignment. The caller holds mu.
func (m *member) resume(p *partition) {
	if _, paused := m.paused[p]; paused {
		delete(m.paused, p)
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
	// No dead member holds up a join for this long.
	return cmp.Or(m.committer.stalled, m.joinFault(m.config.SessionTimeout+rebalanceTimeout))
}

// setFault makes the stream unhealthy until a retry, which comes after a wait, has had time to fail as well.
func (m *member) setFault(fault error, wait time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fault, m.faultExpires = fault, time.Now().Add(wait+time.Second)
}

// isOthers reports whether the member is in the group, and does not have a partition.
func (m *member) isOthers(name partitionName) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.joining.isOver() && m.partitions[name] == nil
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
