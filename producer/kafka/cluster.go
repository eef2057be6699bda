package kafka

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
)

// A cluster makes every request that is not a fetch or part of the group protocol. It borrows a client for each, so
// a request that hangs cannot hold up heartbeats, or another stream.
type cluster struct {
	config       Config
	client       *kafkaconn.Pool
	compressor   *kafkaconn.Compressor
	decompressor kgo.Decompressor
	// storeID goes into the note of each commit. It is set before the first.
	storeID string
	// id is the cluster's, as of the last metadata response.
	id atomic.Pointer[string]
	// topics is set by connect, and renewed only if there are patterns.
	topics atomic.Pointer[topicList]
	// coordinator is the group's, or nil if it has to be found.
	coordinator atomic.Pointer[kafkaconn.Broker]
}

func connect(ctx context.Context, config Config) (*cluster, error) {
	compressor, err := kafkaconn.NewCompressor(config.Compression)
	if err != nil {
		return nil, err
	}
	connection := config.connection()
	// The client gives up on a broker only if the dial fails before the request's own deadline.
	connection.DialTimeout = max(config.RequestTimeout/3, 2*time.Second)
	client, err := connection.NewStreamPool(compressor, "stream "+config.RequestTimeout.String(),
		kgo.MaxVersions(clusterVersions()),
		// Callers retry for themselves, and need the cause of a failure before their deadline hides it.
		kgo.RetryTimeout(min(time.Second, config.RequestTimeout/2)),
		// This drops a connection on which a request hangs, or the retry would queue behind it.
		kgo.RequestTimeoutOverhead(min(max(config.RequestTimeout, time.Second), 15*time.Minute)),
		kgo.RequiredAcks(kgo.AllISRAcks()),
		// An idempotent write cannot be given up, and a crash can repeat a dead letter in any case.
		kgo.DisableIdempotentWrite(),
		kgo.ProducerLinger(0),
		// The dead-letter topic's own limit decides what is too large.
		kgo.ProducerBatchMaxBytes(64<<20),
	)
	if err != nil {
		return nil, err
	}
	c := &cluster{config: config, client: client, compressor: compressor, decompressor: kgo.DefaultDecompressor()}
	if err = client.Ping(ctx); err == nil {
		err = c.listTopics(ctx)
	}
	if err != nil {
		client.Close()
		return nil, err
	}
	return c, nil
}

// describe asks a broker about topics, bypassing the client's cache and creating none.
func (c *cluster) describe(ctx context.Context, topics ...string) ([]kmsg.MetadataResponseTopic, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.AllowAutoTopicCreation = false
	request.Topics = []kmsg.MetadataRequestTopic{} // Nil would ask for all.
	for _, topic := range topics {
		request.Topics = append(request.Topics, kmsg.MetadataRequestTopic{Topic: &topic})
	}
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return nil, fmt.Errorf("asking %s about topics: %w", strings.Join(c.config.Brokers, ", "), err)
	}
	c.id.Store(new(orEmpty(response.ClusterID)))
	return response.Topics, nil
}

func (c *cluster) checkTopic(ctx context.Context, topic string) error {
	described, err := c.describe(ctx, topic)
	if err != nil {
		return fmt.Errorf("topic %q: %w", topic, err)
	}
	for _, t := range described {
		err = errors.Join(err, topicError(t))
	}
	return err
}

func topicError(t kmsg.MetadataResponseTopic) error {
	switch err := kerr.ErrorForCode(t.ErrorCode); {
	case err == nil:
		return nil
	case errors.Is(err, kerr.UnknownTopicOrPartition):
		return fmt.Errorf("topic %q does not exist", orEmpty(t.Topic))
	default:
		return fmt.Errorf("topic %q: %w", orEmpty(t.Topic), err)
	}
}

func orEmpty(s *string) string {
	if s == nil {
		return ""
	}
	return *s
}

// A membership is who a commit says it is from.
type membership struct {
	id         string
	generation int32
}

// nonMember may commit only while the group has no members.
var nonMember = membership{generation: -1}

// commit returns the partitions whose offsets the group accepted, and the first reason that any was not.
func (c *cluster) commit(ctx context.Context, as membership, offsets map[partitionID]position) ([]partitionID, error) {
	if len(offsets) == 0 {
		return nil, nil
	}
	request := c.commitRequest(as, offsets)
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return nil, fmt.Errorf("committing for group %q: %w", c.config.Group, err)
	}

	// Depending on its version, a response gives either the topic's name or its ID.
	type answered struct {
		topic   string
		topicID topicID
		number  int32
	}
	answers := map[answered]error{}
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			answer := kerr.ErrorForCode(p.ErrorCode)
			if topic.Topic != "" {
				answers[answered{topic: topic.Topic, number: p.Partition}] = answer
			} else {
				answers[answered{topicID: topic.TopicID, number: p.Partition}] = answer
			}
		}
	}
	var accepted []partitionID
	for id := range offsets {
		answer, ok := answers[answered{topic: id.topic, number: id.number}]
		if !ok {
			answer, ok = answers[answered{topicID: id.topicID, number: id.number}]
		}
		if !ok {
			answer = errors.New("the broker gave no answer")
		}
		if answer == nil {
			accepted = append(accepted, id)
		} else if err == nil {
			err = fmt.Errorf("committing partition %s for group %q: %w", id, c.config.Group, answer)
		}
	}
	return accepted, err
}

func (c *cluster) commitRequest(as membership, offsets map[partitionID]position) *kmsg.OffsetCommitRequest {
	request := kmsg.NewPtrOffsetCommitRequest()
	request.Group, request.MemberID, request.Generation = c.config.Group, as.id, as.generation
	index := map[string]int{}
	for id, at := range offsets {
		i, listed := index[id.topic]
		if !listed {
			i = len(request.Topics)
			index[id.topic] = i
			request.Topics = append(request.Topics, kmsg.OffsetCommitRequestTopic{Topic: id.topic, TopicID: id.topicID})
		}
		p := kmsg.NewOffsetCommitRequestTopicPartition()
		p.Partition, p.Offset, p.LeaderEpoch = id.number, at.Offset, at.Epoch
		if note := c.note(id.topicID); note != "" {
			p.Metadata = &note
		}
		request.Topics[i].Partitions = append(request.Topics[i].Partitions, p)
	}
	return request
}

func (c *cluster) removeMember(ctx context.Context, id string) error {
	request := kmsg.NewPtrLeaveGroupRequest()
	request.Group, request.MemberID = c.config.Group, id
	request.Members = []kmsg.LeaveGroupRequestMember{{MemberID: id}}
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return err
	}
	return kerr.ErrorForCode(response.ErrorCode)
}
