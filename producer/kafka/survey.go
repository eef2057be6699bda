package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// What to ask listOffsets for, other than a time.
const logStart, logEnd = -2, -1

// A survey is what the brokers say of the stream's topics and the group's place in them.
type survey struct {
	topics     map[string]topicID
	partitions map[partitionID]span
	// missing explains the topics that are left out, and leaderless the partitions whose extent is unknown.
	missing, leaderless error
}

// A span is the readable extent of one partition.
type span struct {
	// leader is negative if there is none, and then start and end are unknown.
	leader int32
	// end stops short of any transaction that is still open.
	start, end int64
	// committed is negative if the group has no commit that counts.
	committed int64
	// foreign is set if the group's commit belongs to an earlier topic of the same name.
	foreign bool
}

// next is the first offset that the group has yet to commit. Like the consumer, it falls back on the start of the log
// when the commit lies outside it.
func (s span) next() int64 {
	if s.committed < s.start || s.committed > s.end {
		return min(s.start, s.end)
	}
	return s.committed
}

// survey reads the commits before the ends, so a commit lies beyond its end only if the log has shrunk.
func (c *cluster) survey(ctx context.Context) (survey, error) {
	found, err := c.surveyCommits(ctx)
	if err == nil {
		err = c.listOffsets(ctx, found, logStart, func(s *span, offset int64) { s.start = offset })
	}
	if err == nil {
		err = c.listOffsets(ctx, found, logEnd, func(s *span, offset int64) { s.end = offset })
	}
	return found, err
}

// surveyCommits leaves out the starts and ends.
func (c *cluster) surveyCommits(ctx context.Context) (survey, error) {
	described, err := c.describe(ctx, c.config.Topics...)
	if err != nil {
		return survey{}, err
	}
	commits, err := kadm.NewClient(c.client).FetchOffsets(ctx, c.config.Group)
	if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return survey{}, fmt.Errorf("reading the offsets of group %q: %w", c.config.Group, err)
	}

	found := survey{topics: map[string]topicID{}, partitions: map[partitionID]span{}}
	for _, topic := range described {
		if err := topicError(topic); err != nil {
			found.missing = cmp.Or(found.missing, err)
			continue
		}
		name := orEmpty(topic.Topic)
		found.topics[name] = topic.TopicID
		for _, p := range topic.Partitions {
			id := partitionID{partitionName{name, p.Partition}, topic.TopicID}
			s := span{leader: p.Leader, committed: -1}
			if commit, ok := commits.Lookup(name, p.Partition); ok && commit.Err == nil {
				if s.foreign = c.isForeign(commit.Metadata, id.topicID); !s.foreign {
					s.committed = commit.At
				}
			}
			if s.leader < 0 {
				found.leaderless = fmt.Errorf("partition %s has no leader", id)
			}
			found.partitions[id] = s
		}
	}
	return found, nil
}

// listOffsets looks up one offset of every partition that has a leader, and stores it in the partition's span.
func (c *cluster) listOffsets(ctx context.Context, found survey, timestamp int64, store func(*span, int64)) error {
	wanted := map[string][]kmsg.ListOffsetsRequestTopicPartition{}
	for id, s := range found.partitions {
		if s.leader >= 0 {
			p := kmsg.NewListOffsetsRequestTopicPartition()
			p.Partition, p.Timestamp = id.number, timestamp
			wanted[id.topic] = append(wanted[id.topic], p)
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	request := kmsg.NewPtrListOffsetsRequest()
	request.IsolationLevel = readCommitted
	for topic, partitions := range wanted {
		request.Topics = append(request.Topics, kmsg.ListOffsetsRequestTopic{Topic: topic, Partitions: partitions})
	}
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return fmt.Errorf("listing offsets: %w", err)
	}
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			id := partitionID{partitionName{topic.Topic, p.Partition}, found.topics[topic.Topic]}
			if err := kerr.ErrorForCode(p.ErrorCode); err != nil {
				return fmt.Errorf("listing the offsets of partition %s: %w", id, err)
			}
			s := found.partitions[id]
			store(&s, p.Offset)
			found.partitions[id] = s
		}
	}
	return nil
}
