package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/lease"
)

// The files named share*.go read topics as a member of a share group, through package lease.
//
// They make the share requests themselves. The client's own share consumer accepts every record that is still
// undecided when it is polled again, so reading ahead through it would acknowledge records before they were stored.

const (
	// defaultRecordLock is Kafka's. Each response says how long the locks really are.
	defaultRecordLock = 30 * time.Second
	// shareReadAhead is as many records as Kafka lets eight partitions have in flight by default.
	shareReadAhead = 16_000
	// shareCloseTimeout bounds the closing of sessions and the leaving of the group, which time out on the broker anyway.
	shareCloseTimeout = 2 * time.Second
)

// A shareReceipt names one delivery of a record.
type shareReceipt struct {
	id        string // the one that Poll gives
	partition *sharePartition
	offset    int64
	// from is nil if the record was not leased, but read from the log or reported as lost.
	from *acquisition
	// expires is no later than the end of the lock.
	expires time.Time
	// atLimit is set if the record is in the list of those near their delivery limit.
	atLimit bool
}

// An acquisition is a run of records that one fetch leased, and that Kafka keeps track of as one.
type acquisition struct {
	session   *shareSession
	partition *sharePartition
	// generation is the session's at the time.
	generation int
	// undecided counts the records for which no verdict has been queued. The session's lock guards it.
	undecided int
}

type shareDelivery = lease.Delivery[shareReceipt]

// A sharePartition does not change.
type sharePartition struct {
	id             partitionID
	lane, idPrefix string
}

// A shareSource is the [lease.Broker] of one share group. Its clients reconnect by themselves.
type shareSource struct {
	config   Config
	cluster  *cluster
	findings *findings.List
	// client has only the sessions' connections. Kafka releases a session's records when its connection closes, which
	// any other request that timed out on it would cause.
	client    *kgo.Client
	place     *place // of the consumer group that the stream may have had; it is only read
	member    *shareMember
	nearLimit *nearLimit
	backlog   shareBacklog // only Inspect uses it

	// Receive sets inbox and then closes hasInbox. receiving is set until the stream begins to close.
	inbox     *lease.Inbox[shareReceipt]
	hasInbox  chan struct{}
	receiving atomic.Bool
	// outOfRoom asks Receive to wake the sessions once there is room.
	outOfRoom chan struct{}

	// The member's and the sessions' goroutines end after their next request once stopping has ended, and at once when
	// running has.
	running, stopping context.Context
	abort, stop       context.CancelFunc
	goroutines        sync.WaitGroup

	mu       sync.Mutex
	leaders  map[*sharePartition]int32 // as of the last survey
	assigned map[assignedPartition]bool
	sessions map[int32]*shareSession // by broker
}

var _ interface {
	lease.Renewer[shareReceipt]
	lease.Rejecter[shareReceipt]
	lease.DeadLetterer[shareReceipt]
	producer.Diagnoser
	producer.ReadinessReporter
} = (*shareSource)(nil)

func shareOpener(config Config) producer.Opener {
	open := lease.Opener(lease.Options{
		Name: "kafka", Lease: defaultRecordLock, ClientReconnects: true,
		ReceiveTimeout: -1, // The sessions fetch, and Inspect reports their faults.
		// Calls only queue for a session's next request, so many can wait at little cost.
		MaxMessages: shareReadAhead, MaxBatch: shareReadAhead, MaxCalls: 1024, MaxReasonBytes: maxReasonBytes,
		Policy: config.Policy, Backoff: config.RedeliveryBackoff, MaxBackoff: config.MaxRedeliveryBackoff,
		RequestTimeout: config.RequestTimeout, Logger: config.Logger,
	}, func(ctx context.Context) (lease.Broker[shareReceipt], error) { return openShare(ctx, config) })
	return func(ctx context.Context) (producer.Source, error) {
		if err := config.Validate(); err != nil {
			return nil, fmt.Errorf("kafka: %w", err)
		}
		return open(ctx)
	}
}

func openShare(ctx context.Context, config Config) (_ *shareSource, err error) {
	s := &shareSource{
		config: config, findings: &findings.List{Logger: config.Logger},
		hasInbox: make(chan struct{}), outOfRoom: make(chan struct{}, 1), sessions: map[int32]*shareSession{},
	}
	if s.place, err = loadPlace(ctx, config); err != nil {
		return nil, err
	}
	if s.cluster, err = connect(ctx, config); err != nil {
		return nil, err
	}
	s.member = newShareMember(s.cluster, s.assign)
	err = s.prepareGroup(ctx)
	if err == nil {
		s.client, err = config.connection().NewClient(kgo.ConnIdleTimeout(15 * time.Minute))
	}
	if err != nil {
		s.cluster.client.Close()
		return nil, err
	}
	s.running, s.abort = context.WithCancel(context.Background())
	s.stopping, s.stop = context.WithCancel(s.running)
	if err := retryWhileElecting(ctx, s.member.heartbeat); err != nil {
		_ = s.Close(ctx) // It does not fail.
		return nil, err
	}
	s.goroutines.Go(func() { s.member.keepMembership(s.stopping) })
	return s, nil
}

// assign takes the partitions that the group has given this member.
func (s *shareSource) assign(assigned map[assignedPartition]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.assigned = assigned
	s.route()
}

// route tells each broker's session which partitions to fetch. The caller holds mu.
func (s *shareSource) route() {
	if s.stopping.Err() != nil {
		return // Close may be waiting for the goroutines.
	}
	wanted := map[int32][]*sharePartition{}
	for p, leader := range s.leaders {
		if leader >= 0 && s.assigned[assignedPartition{p.id.topicID, p.id.number}] {
			wanted[leader] = append(wanted[leader], p)
		}
	}
	for leader := range wanted {
		if s.sessions[leader] == nil {
			session := newShareSession(s, leader)
			s.sessions[leader] = session
			s.goroutines.Go(session.run)
		}
	}
	for leader, session := range s.sessions {
		session.setPartitions(wanted[leader], len(wanted))
	}
}

// Receive implements [lease.Broker]. It lets the sessions fetch until ctx ends.
func (s *shareSource) Receive(ctx context.Context, _ int, inbox *lease.Inbox[shareReceipt]) error {
	if s.inbox == nil {
		s.inbox = inbox
		close(s.hasInbox)
	}
	s.receiving.Store(true)
	defer s.receiving.Store(false)
	for {
		if _, err := inbox.WaitForRoom(ctx); err != nil {
			return err
		}
		s.mu.Lock()
		for _, session := range s.sessions {
			chans.Signal(session.wake)
		}
		s.mu.Unlock()
		if err := chans.Receive(ctx, s.outOfRoom); err != nil {
			return err
		}
	}
}

// Ack implements [lease.Broker].
func (s *shareSource) Ack(ctx context.Context, batch []*shareDelivery) error {
	return s.acknowledge(ctx, batch, kgo.AckAccept)
}

// Reject implements [lease.Rejecter]. Kafka keeps no copy, and only stops delivering the record.
func (s *shareSource) Reject(ctx context.Context, batch []*shareDelivery) error {
	return s.acknowledge(ctx, batch, kgo.AckReject)
}

// Renew implements [lease.Renewer].
func (s *shareSource) Renew(ctx context.Context, batch []*shareDelivery) error {
	return s.acknowledge(ctx, batch, kgo.AckRenew)
}

// Nack implements [lease.Broker]. Kafka discards a record that is released at its delivery limit, so the store must
// know of such a record first.
func (s *shareSource) Nack(ctx context.Context, batch []*shareDelivery) error {
	for _, d := range batch {
		if d.Receipt.atLimit {
			if _, err := s.nearLimit.sync(ctx); err != nil {
				return err
			}
			break
		}
	}
	return s.acknowledge(ctx, batch, kgo.AckRelease)
}

// DeadLetter implements [lease.DeadLetterer].
func (s *shareSource) DeadLetter(ctx context.Context, batch []*shareDelivery) error {
	if s.config.DeadLetterTopic == "" {
		return nil
	}
	rejects, indexes := make([]producer.Settled, len(batch)), make([]int, len(batch))
	for i, d := range batch {
		rejects[i], indexes[i] = producer.Settled{Message: d.Message, Outcome: producer.Outcome{Reason: d.Reason}}, i
	}
	written, err := s.cluster.writeDeadLetters(ctx, rejects, indexes)
	return lease.Each(batch[written:], func(*shareDelivery) error { return err })
}

// Ready implements [producer.ReadinessReporter].
func (s *shareSource) Ready() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.assigned) == 0 {
		return fmt.Errorf("waiting for share group %q to assign partitions", s.config.ShareGroup)
	}
	return nil
}

// Diagnose implements [producer.Diagnoser].
func (s *shareSource) Diagnose() producer.Diagnosis {
	return s.config.connection().Diagnose(s.findings)
}

// fault returns what has kept the member from reading for a while, if anything.
func (s *shareSource) fault() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	errs := []error{s.member.fault.lasting()}
	for _, session := range s.sessions {
		errs = append(errs, session.fault.lasting())
	}
	return errors.Join(errs...)
}

// Close implements [lease.Broker].
func (s *shareSource) Close(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, shareCloseTimeout)
	defer cancel()
	defer s.abort()
	defer context.AfterFunc(ctx, s.abort)()
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.goroutines.Wait()
	s.member.leave(ctx)
	s.nearLimit.saveFinished(ctx)
	s.client.Close()
	s.cluster.client.Close()
	return nil
}
