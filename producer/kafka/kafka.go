// Package kafka reads Kafka topics as a member of a consumer group or of a share group.
//
// In a consumer group, each partition is a lane. A Kafka commit covers every earlier offset, so a message that is to be
// redelivered raises a barrier: nothing past it is committed, and after a backoff its partition is read again from
// there. Verdicts on messages read before a rewind or a rebalance have no effect. Only committed transactions are read.
//
// Advance returns once dead letters are durable. Offsets are committed straight afterwards in the background, for all
// partitions in one request, and once more when a partition is revoked and on Close.
//
// In a share group, the broker leases each record, which is then accepted, released or rejected on its own. Records
// keep no order, and a partition can have several readers. See [Config.ShareGroup].
package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
)

// closingSaveTimeout bounds the last save of the place, so that a store which is down does not hold up a stop.
const closingSaveTimeout = time.Second

// Opener returns an opener whose sources implement [producer.Producer], [producer.BacklogReporter],
// [producer.ReadinessReporter], [producer.Diagnoser] and, in a consumer group, [producer.Pauser]. It fails if the
// configuration is invalid, no broker accepts it, or a topic is missing. It does not wait for the group to assign
// partitions.
func Opener(config Config) producer.Opener {
	config = config.withDefaults()
	if config.ShareGroup != "" {
		return shareOpener(config)
	}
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
	config   Config
	cluster  *cluster
	findings *findings.List
	place    *place
	sharing  *sharing
	share    *budget.Share // for what its members read ahead
	delays   delays
	progress progress
	// stopLoops returns once the goroutines that save the place and list the topics have ended.
	stopLoops func()

	member atomic.Pointer[member]
	// replacing keeps a Poll that has outlived Close from starting a member that nobody would stop.
	replacing sync.Mutex
	closed    bool
}

var _ interface {
	producer.Producer
	producer.BacklogReporter
	producer.ReadinessReporter
	producer.Diagnoser
	producer.Pauser
} = (*source)(nil)

func open(ctx context.Context, config Config) (_ *source, err error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, config.RequestTimeout)
	defer cancel()

	list := &findings.List{Logger: config.Logger}
	s := &source{config: config, findings: list, delays: delays{config: config, findings: list}}
	s.share = budget.FromContext(ctx)
	if s.place, err = loadPlace(ctx, config); err != nil {
		return nil, err
	}
	if s.sharing, err = newSharing(ctx, config, list); err != nil {
		return nil, err
	}
	if s.cluster, err = connect(ctx, config); err != nil {
		return nil, err
	}
	s.cluster.storeID = s.sharing.storeID.String()
	if err = s.begin(ctx); err == nil {
		err = s.startMember()
	}
	if err != nil {
		s.cluster.client.Close()
		return nil, err
	}

	running, stop := context.WithCancel(context.Background())
	var loops sync.WaitGroup
	loops.Go(func() { s.place.keepSaving(running) })
	if len(config.patterns()) > 0 {
		s.warnIfUnmatched()
		loops.Go(func() { s.keepListing(running) })
	}
	s.stopLoops = func() { stop(); loops.Wait() }
	return s, nil
}

// begin checks the topics and notes where they end. It saves where new ones start, so that a restart cannot move that.
func (s *source) begin(ctx context.Context) error {
	asked := time.Now()
	found, err := s.firstSurvey(ctx)
	if err != nil {
		return err
	}
	starts := s.place.begin(orEmpty(s.cluster.id.Load()), found, s.findings)
	if len(starts) > 0 && found.leaderless != nil {
		return found.leaderless
	}
	s.sharing.begin(ctx, found, s.place)
	s.place.follow(found)
	if err := s.place.save(ctx); err != nil {
		return err
	}
	if found.leaderless == nil { // or else the first Backlog that succeeds sets the goal
		s.progress.aim(asked, found)
	}
	// A group with members refuses a commit from outside it. Each start is then committed when its partition is assigned.
	if _, err := s.cluster.commit(ctx, nonMember, starts); err != nil {
		s.config.Logger.Debug("starting offsets will be committed on assignment", "error", err)
	}
	return nil
}

func (s *source) firstSurvey(ctx context.Context) (survey, error) {
	if topic := s.config.DeadLetterTopic; topic != "" {
		if err := s.cluster.checkTopic(ctx, topic); err != nil {
			return survey{}, fmt.Errorf("dead-letter %w", err)
		}
	}
	var found survey
	err := retryWhileElecting(ctx, func(ctx context.Context) (err error) {
		found, err = s.cluster.survey(ctx)
		return err
	})
	return found, cmp.Or(err, found.missing)
}

func (s *source) startMember() error {
	m, err := newMember(s.cluster, s.place, s.findings, s.share)
	if err == nil {
		s.member.Store(m)
	}
	return err
}

// Diagnose implements [producer.Diagnoser].
func (s *source) Diagnose() producer.Diagnosis { return s.config.connection().Diagnose(s.findings) }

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
	// The commit is expected to fail for the topic that is gone. Leaving has deadlines of its own, and must outlive the
	// poll: a member that did not leave would hold up its successor for a whole session.
	if err := s.member.Load().leave(context.WithoutCancel(ctx)); err != nil {
		s.config.Logger.Debug("left the group with offsets uncommitted", "error", err)
	}
	return s.startMember()
}

// Pause implements [producer.Pauser]. Whole topics are paused, which holds whatever a rebalance does meanwhile.
func (s *source) Pause() { s.member.Load().client.PauseFetchTopics(s.cluster.topics.Load().names...) }

// Resume implements [producer.Pauser].
func (s *source) Resume() {
	client := s.member.Load().client
	client.ResumeFetchTopics(client.PauseFetchTopics()...) // With no topics, that call lists those that are paused.
}

// Close implements [producer.Source]. An error means that some settled messages will be delivered again.
func (s *source) Close(ctx context.Context) error {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	s.stopLoops()
	defer s.place.saveWithin(ctx, closingSaveTimeout)
	defer s.cluster.client.Close()
	if err := s.member.Load().leave(ctx); err != nil {
		return fmt.Errorf("kafka: %w", err)
	}
	return nil
}
