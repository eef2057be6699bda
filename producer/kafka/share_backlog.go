package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
	"github.com/triggerd/triggerd/producer/lease"
)

// A shareSurvey is a survey of a share group. A span's committed is the group's start offset: every record before it
// has been accepted, rejected or discarded. Kafka saves that offset one write late, so it may trail the truth.
type shareSurvey struct {
	survey
	// lags counts the records from the start offset on that are not finished with. It is negative if unknown.
	lags map[partitionID]int64
}

// surveyShare reads the ends before the group's offsets, so a lag of zero means that the group has reached those ends.
func (c *cluster) surveyShare(ctx context.Context) (shareSurvey, error) {
	topics, err := c.surveyTopics(ctx)
	found := shareSurvey{survey: topics, lags: map[partitionID]int64{}}
	if err == nil {
		err = c.listOffsets(ctx, topics, logStart, stableEnd, highWatermark)
	}
	if err == nil {
		err = c.explainShare("reading the offsets of", c.fetchShareOffsets(ctx, found))
	}
	return found, err
}

func (c *cluster) fetchShareOffsets(ctx context.Context, found shareSurvey) error {
	asked := found.numbers(func(s span) bool { return s.leader >= 0 })
	if len(asked) == 0 {
		return nil
	}
	group := kmsg.DescribeShareGroupOffsetsRequestGroup{GroupID: c.config.ShareGroup}
	for topic, numbers := range asked {
		group.Topics = append(group.Topics,
			kmsg.DescribeShareGroupOffsetsRequestGroupTopic{Topic: topic, Partitions: numbers})
	}
	var answer kmsg.DescribeShareGroupOffsetsResponseGroup
	err := c.onCoordinator(ctx, func(coordinator kmsg.Requestor) error {
		request := kmsg.NewPtrDescribeShareGroupOffsetsRequest()
		request.Groups = append(request.Groups, group)
		response, err := request.RequestWith(ctx, coordinator)
		if err != nil {
			return err
		}
		for _, answer = range response.Groups {
			err = brokerError(answer.ErrorCode, answer.ErrorMessage)
		}
		return err
	})
	if errors.Is(err, kerr.GroupIDNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	pending := expectAnswers(asked)
	for _, topic := range answer.Topics {
		for _, p := range topic.Partitions {
			id := found.id(topic.Topic, p.Partition)
			if err := brokerError(p.ErrorCode, p.ErrorMessage); err != nil {
				return fmt.Errorf("partition %s: %w", id, err)
			}
			if s, known := found.partitions[id]; known {
				s.committed = p.StartOffset
				found.partitions[id], found.lags[id] = s, p.Lag
				delete(pending, id.partitionName)
			}
		}
	}
	return pending.err()
}

// position returns the first offset that the group may not have dealt with, and how many records wait from there on.
func (s shareSurvey) position(id partitionID) (next, waiting int64) {
	span, lag := s.partitions[id], s.lags[id]
	next = min(max(span.committed, span.start), span.high)
	switch {
	case span.committed < 0 || lag < 0:
		return next, span.high - next
	case lag == 0:
		return span.high, 0
	}
	return next, min(lag, span.high-next)
}

// shareBacklog is what Inspect remembers from one call to the next.
type shareBacklog struct {
	progress   progress
	partitions map[partitionID]*sharePartition
	// reached is where the group was in each partition, and lostBefore the end of the last loss that was reported.
	reached, lostBefore map[partitionID]int64
	// passed has the listed records that the group had moved past. Each is true once it has been read from the log.
	passed map[listedRecord]bool
}

// Inspect implements [lease.Broker] for the whole group. It also keeps the sessions pointed at the partitions' leaders,
// and delivers what Kafka has skipped.
func (s *shareSource) Inspect(ctx context.Context) (lease.Status, error) {
	if err := chans.Receive(ctx, s.hasInbox); err != nil {
		return lease.Status{}, err
	}
	asked := time.Now()
	var found shareSurvey
	// The share coordinator of a new cluster is elected only when the group first needs it.
	electing, cancel := context.WithTimeout(ctx, s.config.RequestTimeout/2)
	defer cancel()
	err := retryWhileElecting(electing, func(context.Context) (err error) {
		found, err = s.cluster.surveyShare(ctx)
		return err
	})
	if err == nil {
		err = s.learnPartitions(ctx, found)
	}
	if err == nil {
		// This precedes the first fetch, which moves the group past a loss without a word.
		err = s.reportLosses(ctx, found)
	}
	if err != nil {
		return lease.Status{}, err
	}
	s.followLeaders(found)
	if err := cmp.Or(found.missing, found.leaderless, s.fault()); err != nil {
		return lease.Status{}, err
	}
	s.backlog.progress.aim(asked, found.survey)

	// The list is read after the offsets, so it has every record that was discarded before them.
	listed, err := s.nearLimit.sync(ctx)
	if err != nil { // An outage of the store is reported by those who need it.
		return lease.Status{Backlog: new(s.backlog.progress.unchanged())}, nil
	}
	var total int64
	skipped := map[*sharePartition][]int64{}
	for id, span := range found.partitions {
		p := s.backlog.partitions[id]
		next, waiting := found.position(id)
		count, _ := slices.BinarySearch(listed[p.idPrefix], next)
		if count > 0 {
			skipped[p] = listed[p.idPrefix][:count]
			next = skipped[p][0]
		}
		span.committed = next
		found.partitions[id] = span
		total += waiting + int64(count)
	}
	if err := s.recoverSkipped(ctx, found, skipped); err != nil {
		return lease.Status{}, err
	}
	backlog := s.backlog.progress.measure(asked, found.survey)
	backlog.Messages = total
	return lease.Status{Backlog: &backlog}, nil
}

// learnPartitions gives each partition the message IDs that a consumer group would.
func (s *shareSource) learnPartitions(ctx context.Context, found shareSurvey) error {
	partitions := map[partitionID]*sharePartition{}
	for id, span := range found.partitions {
		if known := s.backlog.partitions[id]; known != nil {
			partitions[id] = known
			continue
		}
		if span.leader < 0 {
			continue
		}
		tag := id.topicID.tag()
		if s.place.lackedID(id.topic) {
			was, is, err := s.cluster.identify(ctx, id, span)
			if err == nil && is != was {
				err = checkpoint.Save(ctx, s.config.Checkpoints, identityName(s.config, id), is)
			}
			if err != nil {
				return err
			}
			tag = is.Tag
		}
		partitions[id] = &sharePartition{id: id, lane: id.String(), idPrefix: id.messageIDPrefix(tag)}
	}
	s.backlog.partitions = partitions
	return nil
}

func (s *shareSource) followLeaders(found shareSurvey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leaders = map[*sharePartition]int32{}
	for id, p := range s.backlog.partitions {
		s.leaders[p] = found.partitions[id].leader
	}
	s.route()
}
