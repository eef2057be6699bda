// Package kafka reads Kafka topics as a member of a consumer group.
//
// Each partition is a lane. A Kafka commit covers every earlier offset, so a message that is to be redelivered raises
// a barrier: nothing past it is committed, and after a backoff its partition is read again from there. Verdicts on
// messages read before a rewind or a rebalance have no effect. Only committed transactions are read.
//
// Advance returns once dead letters are durable. Offsets are committed straight afterwards in the background, for all
// partitions in one request, and once more when a partition is revoked and on Close.
package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/triggerd/triggerd/internal/catchup"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// Opener returns an opener whose sources implement [producer.Producer], [producer.BacklogReporter] and
// [producer.Pauser]. It fails if the configuration is invalid, no broker accepts it, or a topic is missing. It does
// not wait for the group to assign partitions.
func Opener(config Config) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		s, err := open(ctx, config)
		if err != nil {
			return nil, fmt.Errorf("kafka: %w", err)
		}
		return s, nil
	}
}

// A source outlives its members: a client that has read a topic cannot follow it through deletion and recreation.
type source struct {
	config  Config
	cluster *cluster
	// starts holds the first offset to read of each partition that begins at [Latest]. Only open writes to it.
	starts map[partitionID]int64
	goals  catchup.Tracker[map[partitionID]int64]

	member atomic.Pointer[member]
	// replacing keeps a Poll that has outlived Close from starting a member that nobody would stop.
	replacing sync.Mutex
	closed    bool
}

var _ interface {
	producer.Producer
	producer.BacklogReporter
	producer.Pauser
} = (*source)(nil)

func open(ctx context.Context, config Config) (*source, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	ctx, cancel := context.WithTimeout(ctx, config.RequestTimeout)
	defer cancel()

	cluster, err := connect(ctx, config)
	if err != nil {
		return nil, err
	}
	s := &source{config: config, cluster: cluster}
	if err = s.takeBearings(ctx); err == nil {
		err = s.startMember()
	}
	if err != nil {
		cluster.client.Close()
		return nil, err
	}
	return s, nil
}

// takeBearings checks the topics and notes where they end.
func (s *source) takeBearings(ctx context.Context) error {
	if topic := s.config.DeadLetterTopic; topic != "" {
		if err := s.cluster.checkTopic(ctx, topic); err != nil {
			return fmt.Errorf("dead-letter %w", err)
		}
	}
	asked := time.Now()
	found, err := s.cluster.survey(ctx)
	// A new cluster takes a moment to elect the group's coordinator.
	for backoff := retry.New(100*time.Millisecond, time.Second); kerr.IsRetriable(err); {
		if retry.Sleep(ctx, backoff.NextBackOff()) != nil {
			break
		}
		found, err = s.cluster.survey(ctx)
	}
	if err != nil {
		return err
	}
	if found.missing != nil {
		return found.missing
	}
	if found.leaderless == nil { // or else the first Backlog that succeeds sets the goal
		s.measure(asked, found)
	}
	if s.config.StartAt == Latest {
		return s.startAtLatest(ctx, found)
	}
	return nil
}

// startAtLatest pins the start of each topic that is new to the group, so that a restart cannot move it. Partitions
// added to a topic that the group already reads begin at their earliest record, or their first ones would be lost.
func (s *source) startAtLatest(ctx context.Context, found survey) error {
	if found.leaderless != nil {
		return found.leaderless
	}
	begun := map[string]bool{}
	for id, span := range found.partitions {
		begun[id.topic] = begun[id.topic] || span.committed >= 0
	}
	s.starts = map[partitionID]int64{}
	offsets := map[partitionID]position{}
	for id, span := range found.partitions {
		if !begun[id.topic] {
			s.starts[id] = span.end
			offsets[id] = position{Epoch: -1, Offset: span.end}
		}
	}
	// A group with members refuses an outsider's commit. Each start is then committed when its partition is assigned.
	if _, err := s.cluster.commit(ctx, outsider, offsets); err != nil {
		s.config.Logger.Debug("starting offsets will be committed on assignment", "error", err)
	}
	return nil
}

func (s *source) startMember() error {
	m, err := newMember(s.config, s.cluster, s.starts)
	if err == nil {
		s.member.Store(m)
	}
	return err
}

// Poll implements [producer.Source].
func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	for ctx.Err() == nil {
		messages, err := s.member.Load().poll(ctx)
		if errors.Is(err, errTopicReplaced) {
			s.config.Logger.Warn("rejoining the group", "group", s.config.Group, "reason", err)
			err = s.replaceMember(ctx)
		}
		if err != nil {
			return nil, fmt.Errorf("kafka: %w", err)
		}
		if len(messages) > 0 {
			return messages, nil
		}
	}
	return nil, ctx.Err()
}

func (s *source) replaceMember(ctx context.Context) error {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if s.closed {
		return errors.New("the source is closed")
	}
	// The commit is expected to fail for the topic that is gone.
	if err := s.member.Load().leave(ctx); err != nil {
		s.config.Logger.Debug("left the group with offsets uncommitted", "error", err)
	}
	return s.startMember()
}

// Pause implements [producer.Pauser]. Whole topics are paused, which holds whatever a rebalance does meanwhile.
func (s *source) Pause() { s.member.Load().client.PauseFetchTopics(s.config.Topics...) }

// Resume implements [producer.Pauser].
func (s *source) Resume() { s.member.Load().client.ResumeFetchTopics(s.config.Topics...) }

// Close implements [producer.Source]. An error means that some settled messages will be delivered again.
func (s *source) Close(ctx context.Context) error {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	defer s.cluster.client.Close()
	if err := s.member.Load().leave(ctx); err != nil {
		return fmt.Errorf("kafka: %w", err)
	}
	return nil
}
