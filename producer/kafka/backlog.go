package kafka

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/producer"
)

const (
	// readCommitted is the isolation level as requests spell it.
	readCommitted = 1
	// stallTime is how long a partition stands idle short of its end before the gap is looked into.
	stallTime = 2 * fetchWait
)

// Backlog implements [producer.BacklogReporter] for the whole group, whichever members hold the partitions. It counts
// offsets, so markers, aborted records and compacted ones count until they are passed.
func (s *source) Backlog(ctx context.Context) (producer.Backlog, error) {
	ctx, cancel := context.WithTimeout(ctx, s.config.RequestTimeout)
	defer cancel()
	m := s.member.Load()
	unknown := producer.Backlog{Messages: -1}
	if err := m.health(); err != nil {
		return unknown, fmt.Errorf("kafka: %w", err)
	}
	asked := time.Now()
	found, err := s.cluster.survey(ctx)
	if err == nil {
		m.reconcile(ctx, found)
	}
	if err := cmp.Or(err, found.missing, found.leaderless); err != nil {
		return unknown, fmt.Errorf("kafka: %w", err)
	}
	return s.measure(asked, found), nil
}

// measure notes where the partitions end, and compares the group's commits with where they ended before.
func (s *source) measure(asked time.Time, found survey) producer.Backlog {
	var waiting int64
	ends := make(map[partitionID]int64, len(found.partitions))
	for id, span := range found.partitions {
		ends[id] = span.end
		waiting += span.end - span.next()
	}
	s.goals.Aim(asked, ends)
	upTo := s.goals.Reach(asked, func(goal map[partitionID]int64) bool {
		for id, span := range found.partitions {
			if span.next() < min(goal[id], span.end) {
				return false
			}
		}
		return true
	})
	return producer.Backlog{Messages: waiting, CaughtUp: !upTo.IsZero(), CaughtUpTo: upTo}
}

// A stall is an offset at which a partition was seen idle with more of its log to come.
type stall struct {
	offset int64
	since  time.Time
	// explained is set once a message is known to wait there, which only needs polling.
	explained bool
}

// reconcile finds the cases in which the group would stay behind for ever although this member has nothing to do.
func (m *member) reconcile(ctx context.Context, found survey) {
	for p, from := range m.stalledPartitions(found) {
		next, err := m.cluster.skipGap(ctx, p.id, found.partitions[p.id].leader, from)
		if err != nil {
			m.config.Logger.Debug("looking for a gap in the log", "partition", p.lane, "error", err)
			continue
		}
		m.mu.Lock()
		if p.idle() && p.done.Offset <= from {
			if p.stall.explained = next == from; !p.stall.explained {
				p.readTo(position{Epoch: -1, Offset: next}, 0)
				m.commitSoon(p)
			}
		}
		m.mu.Unlock()
	}
}

// stalledPartitions returns the offsets at which partitions have stalled. On the way it repeats any commit that the
// group no longer has, as when one that timed out lands after its successor.
func (m *member) stalledPartitions(found survey) map[*partition]int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	stalled := map[*partition]int64{}
	for _, p := range m.partitions {
		if id, exists := found.topics[p.id.topic]; exists && id != p.id.topicID {
			m.retire(p.id.topic)
		}
		span, known := found.partitions[p.id]
		if !known || span.leader < 0 || !p.idle() {
			continue
		}
		if span.committed < p.done.Offset {
			p.committed = nowhere
			m.commitSoon(p)
		}
		switch from := max(p.done.Offset, span.start); {
		case from >= span.end:
		case p.stall.since.IsZero() || p.stall.offset != from:
			p.stall = stall{offset: from, since: time.Now()}
		case !p.stall.explained && time.Since(p.stall.since) >= stallTime:
			stalled[p] = from
		}
	}
	return stalled
}

// skipGap returns an offset, no less than from, before which there is no message. The consumer passes aborted records
// and batches that compaction has emptied in silence, so when they end the log nothing else tells us to commit them.
func (c *cluster) skipGap(ctx context.Context, id partitionID, leader int32, from int64) (int64, error) {
	const probeBytes = 256 << 10
	wanted := kmsg.NewFetchRequestTopicPartition()
	wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = id.number, from, probeBytes
	request := kmsg.NewPtrFetchRequest()
	request.IsolationLevel, request.MaxBytes = readCommitted, probeBytes
	request.Topics = []kmsg.FetchRequestTopic{
		{Topic: id.topic, TopicID: id.topicID, Partitions: []kmsg.FetchRequestTopicPartition{wanted}},
	}
	response, err := request.RequestWith(ctx, c.client.Broker(int(leader)))
	if err != nil {
		return from, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return from, fmt.Errorf("the broker left the partition out of its answer, with code %d", response.ErrorCode)
	}
	fetched, next := kgo.ProcessFetchPartition(
		kgo.ProcessFetchPartitionOpts{Offset: from, IsolationLevel: kgo.ReadCommitted()},
		&response.Topics[0].Partitions[0], kgo.DefaultDecompressor(), nil)
	if len(fetched.Records) > 0 {
		return from, nil
	}
	return next, fetched.Err
}
