package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// Acknowledgements queue behind a fetch that waits for records, and the partition may be waiting for those very
	// acknowledgements. So the wait starts short, and doubles only while there is nothing to do.
	shortestShareWait, longestShareWait = 2 * time.Millisecond, 500 * time.Millisecond

	// ackLinger is how long a verdict waits for the others of its acquisition. If an acquisition is acknowledged in
	// parts, Kafka has to track each of its records separately, with a timer for each.
	ackLinger = 100 * time.Millisecond

	shareFetchBytes   = 8 << 20
	shareFetchRecords = 4000
)

// A shareSession is the member's exchange with one broker. The requests of a session are numbered and must not overlap,
// so one goroutine sends them all: fetches, and the acknowledgements that other goroutines queue.
type shareSession struct {
	source *shareSource
	leader int32
	broker *kgo.Broker
	// wake is signalled when there may be something to send.
	wake  chan struct{}
	fault shareFault

	mu         sync.Mutex
	partitions []*sharePartition
	brokers    int // how many the member fetches from, which share the room
	queued     []*ackCall

	// The goroutine owns the rest.
	epoch int32 // of the next request; zero opens a session
	// generation counts the sessions that have ended. Kafka releases the records that those had leased.
	generation int
	fetching   []*sharePartition // as the broker knows them
	wait, lock time.Duration
	lingering  bool // some calls were left in the queue
	// undecoded is what is left of the last fetch, which expanded to more than there was room for.
	undecoded []*fetchedShare
}

func newShareSession(source *shareSource, leader int32) *shareSession {
	return &shareSession{
		source: source, leader: leader, broker: source.client.Broker(int(leader)),
		wake: make(chan struct{}, 1), wait: shortestShareWait, lock: defaultRecordLock,
	}
}

func (s *shareSession) setPartitions(partitions []*sharePartition, brokers int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.partitions, s.brokers = partitions, brokers
	chans.Signal(s.wake)
}

func (s *shareSession) enqueue(call *ackCall) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queued = append(s.queued, call)
	if call.status != kgo.AckRenew {
		call.from.undecided -= len(call.locks)
	}
	chans.Signal(s.wake)
}

// takeCalls returns the calls that are to be sent now, and reports whether any are left to linger.
func (s *shareSession) takeCalls() (renewals, verdicts []*ackCall, lingering bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	s.queued = slices.DeleteFunc(s.queued, func(call *ackCall) bool {
		switch {
		case call.status == kgo.AckRenew:
			renewals = append(renewals, call)
		case call.from.undecided <= 0 || now.Sub(call.made) >= ackLinger:
			call.from.undecided = 0 // Once it has been split, waiting gains nothing.
			verdicts = append(verdicts, call)
		default:
			return false
		}
		return true
	})
	return renewals, verdicts, len(s.queued) > 0
}

func (s *shareSession) run() {
	stopping := s.source.stopping
	backoff := retry.New(20*time.Millisecond, time.Second)
	for stopping.Err() == nil {
		fetched, err := s.step()
		switch {
		case err != nil:
			_ = retry.Sleep(stopping, backoff.NextBackOff())
		case fetched:
			backoff.Reset()
		default:
			s.awaitWork()
		}
	}
	if s.epoch != 0 {
		const closing = -1
		s.epoch = closing
		_ = s.sendAcks(nil) // Closing the connection ends the session too.
	}
}

func (s *shareSession) awaitWork() {
	var lingered <-chan time.Time
	if s.lingering {
		lingered = time.After(ackLinger / 4)
	}
	select {
	case <-s.wake:
	case <-lingered:
	case <-s.source.stopping.Done():
	}
}

// step sends what is queued, and fetches if it may. An error asks for a pause.
func (s *shareSession) step() (fetched bool, err error) {
	s.mu.Lock()
	partitions, brokers := s.partitions, s.brokers
	s.mu.Unlock()
	renewals, verdicts, lingering := s.takeCalls()
	s.lingering = lingering
	if lingering {
		s.wait = min(s.wait, ackLinger/4)
	}
	s.acknowledge(renewals) // A request that renews may do nothing else.

	limit := 0
	if s.source.receiving.Load() && len(partitions) > 0 {
		limit = min((s.source.inbox.Room()+brokers-1)/brokers, shareFetchRecords)
		if limit == 0 {
			chans.Signal(s.source.outOfRoom)
		}
	}
	if limit == 0 {
		s.acknowledge(verdicts)
		s.fault.set(nil) // A fetch that is not made cannot clear it.
		return false, nil
	}
	roomBytes := max(s.source.inbox.RoomBytes()/brokers, 1)
	if len(s.undecoded) > 0 {
		s.acknowledge(verdicts)
		_, err := s.addUndecoded(roomBytes)
		s.fault.set(err)
		return true, nil
	}
	acks := s.collect(verdicts)
	// Naming a partition in a fetch would have the broker fetch it too.
	if !acks.areWithin(partitions) {
		acks.finish(s.sendAcks(acks))
		acks = s.collect(nil)
	}
	return true, s.fetch(partitions, limit, roomBytes, acks)
}

func (s *shareSession) acknowledge(calls []*ackCall) {
	acks := s.collect(calls)
	acks.finish(s.sendAcks(acks))
}

// noteAnswer moves to the next request, or gives the session up after an error that concerns all of it.
func (s *shareSession) noteAnswer(err error, lockMillis int32) error {
	if err != nil {
		s.epoch, s.fetching, s.undecoded = 0, nil, nil
		s.generation++
		return err
	}
	s.epoch = s.epoch%math.MaxInt32 + 1
	if lockMillis > 0 {
		s.lock = time.Duration(lockMillis) * time.Millisecond
	}
	return nil
}

// isSessionGone reports an error that a new session ends. It is no outage.
func isSessionGone(err error) bool {
	return errors.Is(err, kerr.ShareSessionNotFound) || errors.Is(err, kerr.InvalidShareSessionEpoch)
}

// sendAcks makes a request that only acknowledges. With nil it closes the session.
func (s *shareSession) sendAcks(acks *ackSet) error {
	request := kmsg.NewPtrShareAcknowledgeRequest()
	request.GroupID, request.MemberID = &s.source.config.ShareGroup, &s.source.member.id
	request.ShareSessionEpoch = s.epoch
	if acks != nil {
		if len(acks.ranges) == 0 {
			return nil
		}
		request.IsRenewAck, request.Topics = acks.renews, acks.asTopics()
		s.wait = shortestShareWait
	}
	ctx, cancel := context.WithTimeout(s.source.running, s.source.config.RequestTimeout)
	defer cancel()
	response, err := request.RequestWith(ctx, s.broker)
	if err != nil {
		return s.noteAnswer(err, 0)
	}
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			if acks != nil {
				acks.results[assignedPartition{topic.TopicID, p.Partition}] = brokerError(p.ErrorCode, p.ErrorMessage)
			}
		}
	}
	return s.noteAnswer(brokerError(response.ErrorCode, response.ErrorMessage), response.AcquisitionLockTimeoutMillis)
}

// fetch leases records, and sends acknowledgements in the same request.
func (s *shareSession) fetch(partitions []*sharePartition, limit, roomBytes int, acks *ackSet) error {
	if len(acks.ranges) > 0 {
		s.wait = shortestShareWait
	}
	ctx, cancel := context.WithTimeout(s.source.running, s.wait+s.source.config.RequestTimeout)
	defer cancel()
	asked := time.Now()
	request := s.fetchRequest(partitions, limit, acks)
	request.MaxBytes = int32(min(roomBytes, shareFetchBytes))
	response, err := request.RequestWith(ctx, s.broker)
	if err == nil {
		err = s.noteAnswer(brokerError(response.ErrorCode, response.ErrorMessage), response.AcquisitionLockTimeoutMillis)
	} else {
		err = s.noteAnswer(err, 0)
	}
	if err != nil {
		acks.finish(err)
		if !isSessionGone(err) {
			s.fault.set(s.source.cluster.explainShare(fmt.Sprint("fetching from broker ", s.leader, " for"), err))
		}
		return err
	}
	s.fetching = partitions
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			acks.results[assignedPartition{topic.TopicID, p.Partition}] =
				brokerError(p.AcknowledgeErrorCode, p.AcknowledgeErrorMessage)
		}
	}
	acks.finish(nil)

	fetchErr := s.receive(partitions, response, asked)
	added, err := s.addUndecoded(roomBytes)
	err = cmp.Or(fetchErr, err)
	s.fault.set(err)
	if added > 0 {
		s.wait = shortestShareWait
		return nil // A partition that fails must not slow the others.
	}
	s.wait = min(2*s.wait, longestShareWait)
	return err
}

func (s *shareSession) fetchRequest(partitions []*sharePartition, limit int, acks *ackSet) *kmsg.ShareFetchRequest {
	request := kmsg.NewPtrShareFetchRequest()
	request.GroupID, request.MemberID = &s.source.config.ShareGroup, &s.source.member.id
	request.ShareSessionEpoch, request.MaxWaitMillis = s.epoch, int32(s.wait.Milliseconds())
	request.MinBytes = 1
	request.MaxRecords, request.BatchSize = int32(limit), int32(limit)
	for _, p := range partitions {
		wanted := kmsg.ShareFetchRequestTopicPartition{Partition: p.id.number}
		for _, r := range acks.ranges[p] {
			wanted.AcknowledgementBatches = append(wanted.AcknowledgementBatches,
				kmsg.ShareFetchRequestTopicPartitionAcknowledgementBatch{
					FirstOffset: r.first, LastOffset: r.last, AcknowledgeTypes: []int8{int8(r.status)},
				})
		}
		i := slices.IndexFunc(request.Topics, func(t kmsg.ShareFetchRequestTopic) bool { return t.TopicID == p.id.topicID })
		if i < 0 {
			i = len(request.Topics)
			request.Topics = append(request.Topics, kmsg.ShareFetchRequestTopic{TopicID: p.id.topicID})
		}
		request.Topics[i].Partitions = append(request.Topics[i].Partitions, wanted)
	}
	for _, p := range s.fetching {
		if !slices.Contains(partitions, p) {
			request.ForgottenTopicsData = append(request.ForgottenTopicsData,
				kmsg.ShareFetchRequestForgottenTopicsData{TopicID: p.id.topicID, Partitions: []int32{p.id.number}})
		}
	}
	return request
}
