package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/producer/lease"
)

// ackGap acknowledges an offset that has no record, as for a transaction marker.
const ackGap kgo.AckStatus = 0

var errUnanswered = errors.New("the broker left the partition out of its answer")

// A recordLock is what a session needs of a receipt. It is a copy, because the caller may stop waiting and use the
// receipt again.
type recordLock struct {
	offset  int64
	expires time.Time
}

// An ackCall asks a session to give some records of one acquisition one status.
type ackCall struct {
	from   *acquisition
	status kgo.AckStatus
	locks  []recordLock
	made   time.Time
	// abandoned is closed if the caller has stopped waiting.
	abandoned <-chan struct{}

	// These may be read once done is closed. err is the result for the records whose locks had not expired by sent.
	done    chan struct{}
	sent    time.Time
	err     error
	expires time.Time // of the locks, if they were renewed
}

func newAckCall(from *acquisition, status kgo.AckStatus, abandoned <-chan struct{}) *ackCall {
	return &ackCall{from: from, status: status, made: time.Now(), abandoned: abandoned, done: make(chan struct{})}
}

// acknowledge hands each delivery to the session that leased it, and waits for the answers.
func (s *shareSource) acknowledge(ctx context.Context, batch []*shareDelivery, status kgo.AckStatus) error {
	calls := map[*acquisition]*ackCall{}
	var call *ackCall // of the last delivery, whose acquisition is nearly always that of the next
	for i, d := range batch {
		r := &d.Receipt
		if r.from == nil {
			continue
		}
		if call == nil || call.from != r.from {
			call = calls[r.from]
		}
		if call == nil {
			call = newAckCall(r.from, status, ctx.Done())
			call.locks = make([]recordLock, 0, countFrom(r.from, batch[i:]))
			calls[r.from] = call
		}
		call.locks = append(call.locks, recordLock{r.offset, r.expires})
	}
	for from, call := range calls {
		from.session.enqueue(call)
	}
	for _, call := range calls {
		if chans.Receive(ctx, call.done) != nil {
			return s.cluster.explainShare("acknowledging records for", context.Cause(ctx))
		}
	}

	return lease.Each(batch, func(d *shareDelivery) error {
		r := &d.Receipt
		switch call := calls[r.from]; {
		case call == nil:
		case call.sent.After(r.expires):
			return lease.ErrLost
		case call.err != nil:
			return call.err
		case status == kgo.AckRenew:
			r.expires = call.expires
		}
		if r.atLimit && (status == kgo.AckAccept || status == kgo.AckReject) {
			s.nearLimit.finish(r.partition, r.offset)
		}
		return nil
	})
}

// countFrom returns how many deliveries at the front of a batch are of one acquisition.
func countFrom(from *acquisition, batch []*shareDelivery) (count int) {
	for count < len(batch) && batch[count].Receipt.from == from {
		count++
	}
	return count
}

// An ackRange gives consecutive offsets one status.
type ackRange struct {
	first, last int64
	status      kgo.AckStatus
}

// An ackSet is the acknowledgements of one request.
type ackSet struct {
	session *shareSession
	calls   []*ackCall
	renews  bool
	made    time.Time
	// ranges are in order and do not overlap, as Kafka requires.
	ranges  map[*sharePartition][]ackRange
	results map[assignedPartition]error
}

// collect merges calls. It leaves out each record whose lock may have ended, since Kafka refuses all of a partition's
// acknowledgements if one of them is for a record that the member does not hold.
func (s *shareSession) collect(calls []*ackCall) *ackSet {
	acks := &ackSet{
		session: s, made: time.Now(), ranges: map[*sharePartition][]ackRange{}, results: map[assignedPartition]error{},
	}
	for _, call := range calls {
		if chans.IsClosed(call.abandoned) {
			continue
		}
		acks.calls, acks.renews = append(acks.calls, call), call.status == kgo.AckRenew
		call.sent = acks.made
		if call.from.generation != s.generation {
			call.err = lease.ErrLost
			continue
		}
		ranges := acks.ranges[call.from.partition]
		for _, lock := range call.locks {
			switch n := len(ranges); {
			case acks.made.After(lock.expires):
			case n > 0 && ranges[n-1].last+1 == lock.offset && ranges[n-1].status == call.status:
				ranges[n-1].last++
			default:
				ranges = append(ranges, ackRange{lock.offset, lock.offset, call.status})
			}
		}
		if len(ranges) > 0 {
			acks.ranges[call.from.partition] = ranges
		}
	}
	for p, ranges := range acks.ranges {
		acks.ranges[p] = mergeRanges(ranges)
	}
	return acks
}

// mergeRanges sorts ranges, and joins neighbours. An offset that is in two keeps the status of the earlier one.
func mergeRanges(ranges []ackRange) []ackRange {
	slices.SortStableFunc(ranges, func(a, b ackRange) int { return cmp.Compare(a.first, b.first) })
	merged := ranges[:1]
	for _, r := range ranges[1:] {
		previous := &merged[len(merged)-1]
		r.first = max(r.first, previous.last+1)
		switch {
		case r.first > r.last:
		case r.first == previous.last+1 && r.status == previous.status:
			previous.last = r.last
		default:
			merged = append(merged, r)
		}
	}
	return merged
}

func (a *ackSet) areWithin(partitions []*sharePartition) bool {
	for p := range a.ranges {
		if !slices.Contains(partitions, p) {
			return false
		}
	}
	return true
}

func (a *ackSet) asTopics() []kmsg.ShareAcknowledgeRequestTopic {
	topics := map[topicID]kmsg.ShareAcknowledgeRequestTopic{}
	for p, ranges := range a.ranges {
		acked := kmsg.ShareAcknowledgeRequestTopicPartition{Partition: p.id.number}
		for _, r := range ranges {
			acked.AcknowledgementBatches = append(acked.AcknowledgementBatches,
				kmsg.ShareAcknowledgeRequestTopicPartitionAcknowledgementBatch{
					FirstOffset: r.first, LastOffset: r.last, AcknowledgeTypes: []int8{int8(r.status)},
				})
		}
		topic := topics[p.id.topicID]
		topic.TopicID, topic.Partitions = p.id.topicID, append(topic.Partitions, acked)
		topics[p.id.topicID] = topic
	}
	return slices.Collect(maps.Values(topics))
}

// finish answers the calls. err is that of the whole request.
func (a *ackSet) finish(err error) {
	failures := map[*sharePartition]error{}
	for p := range a.ranges {
		result, answered := a.results[assignedPartition{p.id.topicID, p.id.number}]
		if !answered {
			result = errUnanswered
		}
		result = cmp.Or(err, result)
		if isLockGone(result) {
			failures[p] = lease.ErrLost
		} else if result != nil {
			failures[p] = fmt.Errorf("acknowledging records of partition %s: %w", p.lane, result)
		}
	}
	for _, call := range a.calls {
		call.err = cmp.Or(call.err, failures[call.from.partition])
		call.expires = a.made.Add(a.session.lock)
		close(call.done)
	}
}

// isLockGone reports whether an error means that the broker no longer has the records leased to this member.
func isLockGone(err error) bool {
	return isSessionGone(err) || slices.ContainsFunc([]error{
		kerr.InvalidRecordState, kerr.NotLeaderForPartition, kerr.FencedLeaderEpoch, kerr.FencedStateEpoch,
		kerr.UnknownTopicOrPartition, kerr.UnknownTopicID,
	}, func(gone error) bool { return errors.Is(err, gone) })
}
