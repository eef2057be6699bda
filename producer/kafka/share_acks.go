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

// An ackCall asks a session to give some of its records one status.
type ackCall struct {
	status kgo.AckStatus
	// receipts are copies, because the caller may stop waiting and use the originals again.
	receipts []shareReceipt
	// abandoned is closed if the caller has stopped waiting.
	abandoned <-chan struct{}

	// These may be read once done is closed. errs is nil, or has a result for each receipt.
	done    chan struct{}
	errs    []error
	expires time.Time // of the locks, if they were renewed
}

func (c *ackCall) fail(i int, err error) {
	if c.errs == nil {
		c.errs = make([]error, len(c.receipts))
	}
	c.errs[i] = err
}

// acknowledge hands each delivery to the session that leased it, and waits for the answers.
func (s *shareSource) acknowledge(ctx context.Context, batch []*shareDelivery, status kgo.AckStatus) error {
	calls := map[*shareSession]*ackCall{}
	for _, d := range batch {
		session := d.Receipt.session
		if session == nil {
			continue
		}
		if calls[session] == nil {
			calls[session] = &ackCall{
				status: status, receipts: make([]shareReceipt, 0, len(batch)), abandoned: ctx.Done(), done: make(chan struct{}),
			}
		}
		calls[session].receipts = append(calls[session].receipts, d.Receipt)
	}
	for session, call := range calls {
		session.enqueue(call)
	}
	for _, call := range calls {
		_ = chans.Receive(ctx, call.done) // A call that is not done fails below.
	}

	answered := map[*shareSession]int{}
	return lease.Each(batch, func(d *shareDelivery) error {
		if session := d.Receipt.session; session != nil {
			call, i := calls[session], answered[session]
			answered[session]++
			switch {
			case !chans.IsClosed(call.done):
				return s.cluster.explainShare("acknowledging records for", context.Cause(ctx))
			case call.errs != nil && call.errs[i] != nil:
				return call.errs[i]
			case status == kgo.AckRenew:
				d.Receipt.expires = call.expires
			}
		}
		if d.Receipt.atLimit && (status == kgo.AckAccept || status == kgo.AckReject) {
			s.nearLimit.finish(d.Receipt.partition, d.Receipt.offset)
		}
		return nil
	})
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
		for i := range call.receipts {
			r := &call.receipts[i]
			if r.generation != s.generation || acks.made.After(r.expires) {
				call.fail(i, lease.ErrLost)
				continue
			}
			ranges := acks.ranges[r.partition]
			if n := len(ranges); n > 0 && ranges[n-1].last+1 == r.offset && ranges[n-1].status == call.status {
				ranges[n-1].last++
			} else {
				acks.ranges[r.partition] = append(ranges, ackRange{r.offset, r.offset, call.status})
			}
		}
	}
	for p, ranges := range acks.ranges {
		acks.ranges[p] = mergeRanges(ranges)
	}
	return acks
}

// mergeRanges sorts ranges, and joins neighbours. An offset that is in two keeps the status of the one that starts first.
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
		for i := 0; i < len(call.receipts) && len(failures) > 0; i++ {
			if failure := failures[call.receipts[i].partition]; failure != nil {
				call.fail(i, failure)
			}
		}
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
