package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
)

// The isolation levels, as requests spell them.
const readUncommitted, readCommitted = 0, 1

// An offsetQuery asks for one offset of each partition, and says where in its span the answer goes.
type offsetQuery struct {
	// timestamp is a time in milliseconds, or -2 for the log's start, or -1 for its end.
	timestamp int64
	isolation int8
	field     func(*span) *int64
}

var (
	logStart      = offsetQuery{-2, readCommitted, func(s *span) *int64 { return &s.start }}
	stableEnd     = offsetQuery{-1, readCommitted, func(s *span) *int64 { return &s.end }}
	highWatermark = offsetQuery{-1, readUncommitted, func(s *span) *int64 { return &s.high }}
)

// A survey is what the brokers say of the stream's topics and the group's place in them.
type survey struct {
	// list has the topics that were asked about.
	list       *topicList
	topics     map[string]topicID
	partitions map[partitionID]span
	// missing explains the topics that are left out, and leaderless the partitions whose extent is unknown.
	missing, leaderless error
}

// A span is the extent of one partition, and the group's place in it.
type span struct {
	// leader is negative if there is none, and then start, end and high are unknown.
	leader int32
	// end stops short of any transaction that is still open, and high does not.
	start, end, high int64
	// committed is negative if the group has no commit that counts.
	committed int64
	// note is the text that came with the commit.
	note string
	// foreign is set if the group's commit belongs to an earlier topic of the same name.
	foreign bool
	// fallback is where the stream goes on if there is no commit. It is negative if the stream has no saved place.
	fallback int64
}

// next is the first offset that the group has yet to deal with. If that precedes start, records were deleted unread,
// and their loss has yet to be reported. Like the consumer, it goes back to start from a commit beyond the log.
func (s span) next() int64 {
	next := s.committed
	if next < 0 {
		next = s.fallback
	}
	if next < 0 || next > s.high {
		return min(s.start, s.high)
	}
	return next
}

// waiting counts the offsets from next on. The report of a loss counts as one.
func (s span) waiting() int64 { return s.high - max(s.next(), s.start-1) }

// survey reads the commits before the ends, so a commit lies beyond its end only if the log has shrunk.
func (c *cluster) survey(ctx context.Context) (survey, error) {
	found, err := c.surveyTopics(ctx)
	if err == nil {
		err = c.fetchCommits(ctx, found)
	}
	if err == nil {
		err = c.listOffsets(ctx, found, logStart, stableEnd, highWatermark)
	}
	return found, err
}

// surveyTopics finds the partitions and their leaders, and no offsets.
func (c *cluster) surveyTopics(ctx context.Context) (survey, error) {
	list := c.topics.Load()
	described, err := c.describe(ctx, list.names...)
	if err != nil {
		return survey{}, err
	}
	found := survey{list: list, topics: map[string]topicID{}, partitions: map[partitionID]span{}}
	for _, topic := range described {
		name := orEmpty(topic.Topic)
		if err := topicError(topic); err != nil {
			// A topic that only matched a pattern is free to go.
			if topic.ErrorCode != kerr.UnknownTopicOrPartition.Code || slices.Contains(c.config.Topics, name) {
				found.missing = cmp.Or(found.missing, err)
			}
			continue
		}
		found.topics[name] = topic.TopicID
		for _, p := range topic.Partitions {
			id := partitionID{partitionName{name, p.Partition}, topic.TopicID}
			if p.Leader < 0 || p.ErrorCode == kerr.LeaderNotAvailable.Code {
				p.Leader = -1
				found.leaderless = fmt.Errorf("partition %s has no leader", id)
			}
			found.partitions[id] = span{leader: p.Leader, committed: -1, fallback: -1}
		}
	}
	for _, topic := range c.config.Topics {
		if _, listed := found.topics[topic]; !listed && !kafkaconn.IsPattern(topic) {
			found.missing = cmp.Or(found.missing, fmt.Errorf("the broker left topic %q out of its answer", topic))
		}
	}
	return found, nil
}

func (s survey) id(topic string, number int32) partitionID {
	return partitionID{partitionName{topic, number}, s.topics[topic]}
}

// numbers lists the partitions of each topic that pass a test.
func (s survey) numbers(include func(span) bool) map[string][]int32 {
	numbers := map[string][]int32{}
	for id, span := range s.partitions {
		if include(span) {
			numbers[id.topic] = append(numbers[id.topic], id.number)
		}
	}
	return numbers
}

// unanswered holds the partitions that a request named, until its response is seen to cover them. One that is left out
// must not pass for empty, or for having no commit.
type unanswered map[partitionName]struct{}

func expectAnswers(asked map[string][]int32) unanswered {
	names := unanswered{}
	for topic, numbers := range asked {
		for _, number := range numbers {
			names[partitionName{topic, number}] = struct{}{}
		}
	}
	return names
}

func (u unanswered) err() error {
	for name := range u {
		return fmt.Errorf("the broker left partition %s out of its answer", name)
	}
	return nil
}

// fetchCommits names the partitions, because some brokers answer a request for all of a group's offsets with none.
func (c *cluster) fetchCommits(ctx context.Context, found survey) (err error) {
	defer func() {
		if errors.Is(err, kerr.GroupIDNotFound) {
			err = nil
		} else if err != nil {
			err = fmt.Errorf("reading the offsets of group %q: %w", c.config.Group, err)
		}
	}()
	asked := found.numbers(func(span) bool { return true })
	if len(asked) == 0 {
		return nil
	}
	request := kmsg.NewPtrOffsetFetchRequest()
	request.Group = c.config.Group
	for topic, numbers := range asked {
		request.Topics = append(request.Topics, kmsg.OffsetFetchRequestTopic{Topic: topic, Partitions: numbers})
	}
	var response *kmsg.OffsetFetchResponse
	err = c.onCoordinator(ctx, func(coordinator kmsg.Requestor) (err error) {
		if response, err = new(*request).RequestWith(ctx, coordinator); err != nil {
			return err
		}
		return kerr.ErrorForCode(response.ErrorCode)
	})
	if err != nil {
		return err
	}
	pending := expectAnswers(asked)
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			id := found.id(topic.Topic, p.Partition)
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return fmt.Errorf("partition %s: %w", id, err)
			}
			if s, known := found.partitions[id]; known {
				s.note = orEmpty(p.Metadata)
				s.foreign = c.isForeign(s.note, id.topicID)
				if !s.foreign {
					s.committed = p.Offset
				}
				found.partitions[id] = s
				delete(pending, id.partitionName)
			}
		}
	}
	return pending.err()
}

// listOffsets answers one query after another, for every partition that has a leader.
func (c *cluster) listOffsets(ctx context.Context, found survey, queries ...offsetQuery) error {
	for _, query := range queries {
		if err := c.answerQuery(ctx, found, query); err != nil {
			return fmt.Errorf("listing offsets: %w", err)
		}
	}
	return nil
}

func (c *cluster) answerQuery(ctx context.Context, found survey, query offsetQuery) error {
	asked := found.numbers(func(s span) bool { return s.leader >= 0 })
	if len(asked) == 0 {
		return nil
	}
	request := kmsg.NewPtrListOffsetsRequest()
	request.IsolationLevel = query.isolation
	for name, numbers := range asked {
		topic := kmsg.ListOffsetsRequestTopic{Topic: name}
		for _, number := range numbers {
			p := kmsg.NewListOffsetsRequestTopicPartition()
			p.Partition, p.Timestamp = number, query.timestamp
			topic.Partitions = append(topic.Partitions, p)
		}
		request.Topics = append(request.Topics, topic)
	}
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return err
	}
	pending := expectAnswers(asked)
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			id := found.id(topic.Topic, p.Partition)
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return fmt.Errorf("partition %s: %w", id, err)
			}
			// Only a search by time may find nothing.
			if s, known := found.partitions[id]; known && (p.Offset >= 0 || query.timestamp >= 0) {
				*query.field(&s) = p.Offset
				found.partitions[id] = s
				delete(pending, id.partitionName)
			}
		}
	}
	return pending.err()
}
