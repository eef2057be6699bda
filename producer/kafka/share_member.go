package kafka

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// quickHeartbeat is the period while the member has no partitions, or its last heartbeat failed. The group hands out
	// partitions only in its answers.
	quickHeartbeat = 250 * time.Millisecond
	// faultGrace is how long an error that Kafka calls retriable may last before the stream is unhealthy.
	faultGrace = 3 * time.Second
)

// An assignedPartition is all that the share protocol says of a partition.
type assignedPartition struct {
	topicID topicID
	number  int32
}

// A shareMember keeps a place in a share group by sending heartbeats. One goroutine at a time calls its methods.
type shareMember struct {
	cluster *cluster
	id      string
	assign  func(map[assignedPartition]bool)
	fault   shareFault

	epoch         int32 // zero until the group has admitted the member
	period        time.Duration
	hasPartitions bool
}

func newShareMember(cluster *cluster, assign func(map[assignedPartition]bool)) *shareMember {
	var id topicID // A member's ID has the same form.
	_, _ = rand.Read(id[:])
	id[0] &= 0x7f // Kafka's tools would take an ID that begins with a hyphen for a flag.
	return &shareMember{cluster: cluster, id: id.String(), assign: assign}
}

func (m *shareMember) keepMembership(ctx context.Context) {
	for wait := quickHeartbeat; retry.Sleep(ctx, wait) == nil; {
		err := m.heartbeat(ctx)
		if errors.Is(err, kerr.UnknownMemberID) || errors.Is(err, kerr.FencedMemberEpoch) {
			m.cluster.config.Logger.Warn("rejoining the group", "group", m.cluster.config.ShareGroup, "reason", err)
			m.epoch = 0
			err = m.heartbeat(ctx)
		}
		m.fault.set(err)
		wait = quickHeartbeat
		if err == nil && m.hasPartitions {
			wait = max(m.period, quickHeartbeat)
		}
	}
}

// heartbeat always names the topics, because the group then always answers with the member's partitions.
func (m *shareMember) heartbeat(ctx context.Context) error {
	response, err := m.send(ctx, m.epoch, m.cluster.config.Topics)
	if err != nil {
		return m.cluster.explainShare("joining", err)
	}
	m.epoch, m.period = response.MemberEpoch, time.Duration(response.HeartbeatIntervalMillis)*time.Millisecond
	if response.Assignment == nil {
		return nil
	}
	assigned := map[assignedPartition]bool{}
	for _, topic := range response.Assignment.TopicPartitions {
		for _, number := range topic.Partitions {
			assigned[assignedPartition{topic.TopicID, number}] = true
		}
	}
	m.hasPartitions = len(assigned) > 0
	m.assign(assigned)
	return nil
}

// leave lets the other members have the partitions without waiting for this one's session to time out.
func (m *shareMember) leave(ctx context.Context) {
	const leaving = -1
	if m.epoch == 0 {
		return
	}
	if _, err := m.send(ctx, leaving, nil); err != nil {
		m.cluster.config.Logger.Debug("the share group was not told that this member left", "error", err)
	}
}

func (m *shareMember) send(
	ctx context.Context, epoch int32, topics []string,
) (response *kmsg.ShareGroupHeartbeatResponse, err error) {
	ctx, cancel := context.WithTimeout(ctx, m.cluster.config.RequestTimeout)
	defer cancel()
	err = m.cluster.onCoordinator(ctx, func(coordinator kmsg.Requestor) error {
		request := kmsg.NewPtrShareGroupHeartbeatRequest()
		request.GroupID, request.MemberID = m.cluster.config.ShareGroup, m.id
		request.MemberEpoch, request.SubscribedTopicNames = epoch, topics
		if response, err = request.RequestWith(ctx, coordinator); err != nil {
			return err
		}
		return brokerError(response.ErrorCode, response.ErrorMessage)
	})
	return response, err
}

// A shareFault is the error of a loop that keeps trying. It is safe for concurrent use.
type shareFault struct {
	mu    sync.Mutex
	err   error
	since time.Time
}

func (f *shareFault) set(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err == nil {
		f.since = time.Now()
	}
	f.err = err
}

// lasting leaves out an error that a change of leader or coordinator may yet end.
func (f *shareFault) lasting() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if kerr.IsRetriable(f.err) && time.Since(f.since) < faultGrace {
		return nil
	}
	return f.err
}
