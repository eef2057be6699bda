package kafka

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// This file deals with the records that a share group moves past in silence: those that reach their delivery limit, and
// those that retention deletes first.

const (
	recoveryFetchBytes = 1 << 20
	// recoveryTime bounds how long one call of Inspect goes on reading the log.
	recoveryTime = time.Second
)

// recoverSkipped delivers the listed records that the group has moved past. It waits until it has seen one twice,
// because a record that was just accepted is still listed for a moment.
func (s *shareSource) recoverSkipped(
	ctx context.Context, found shareSurvey, skipped map[*sharePartition][]int64,
) error {
	passed, due := map[listedRecord]bool{}, map[*sharePartition][]int64{}
	for p, offsets := range skipped {
		for _, offset := range offsets {
			record := listedRecord{p.idPrefix, offset}
			read, seen := s.backlog.passed[record]
			passed[record] = read
			if seen && !read {
				due[p] = append(due[p], offset)
			}
		}
	}
	s.backlog.passed = passed
	if len(passed) == 0 {
		s.findings.Clear("limit")
	}

	deadline := time.Now().Add(recoveryTime)
	for p, offsets := range due {
		s.findings.Warn("limit", fmt.Sprintf("%d records reached the delivery limit of share group %q, such as offset %d "+
			"of partition %s. Kafka has given them up, so they are read from the log and retried until they succeed",
			len(passed), s.config.ShareGroup, offsets[0], p.lane))
		for len(offsets) > 0 && s.inbox.Room() > 0 && time.Now().Before(deadline) {
			count, err := s.readFromLog(ctx, p, found.partitions[p.id], offsets)
			if err != nil {
				return fmt.Errorf("reading offset %d of partition %s, which reached its delivery limit: %w",
					offsets[0], p.lane, err)
			}
			for _, offset := range offsets[:count] {
				passed[listedRecord{p.idPrefix, offset}] = true
			}
			offsets = offsets[count:]
		}
	}
	return nil
}

// readFromLog delivers the records at the first few of some offsets, and returns how many offsets that has dealt with.
func (s *shareSource) readFromLog(ctx context.Context, p *sharePartition, extent span, offsets []int64) (int, error) {
	if offsets[0] < extent.start {
		d := s.lossDelivery(p, offsets[0], offsets[0]+1)
		d.Receipt.atLimit = true
		s.inbox.Add(d)
		return 1, nil
	}
	records, next, err := s.cluster.fetch(ctx, lookup{
		id: p.id, leader: extent.leader, offset: offsets[0], maxBytes: recoveryFetchBytes, wait: longestShareWait,
	})
	if err != nil {
		return 0, err
	}
	count, _ := slices.BinarySearch(offsets, next)
	for _, offset := range offsets[:count] {
		for len(records) > 0 && records[0].Offset < offset {
			records = records[1:]
		}
		if len(records) == 0 || records[0].Offset != offset {
			s.nearLimit.finish(p, offset) // Compaction has removed it, as it could have before any delivery.
			continue
		}
		d := new(shareSlot).fill(p, records[0])
		d.Keep, d.Attempt, d.Receipt.atLimit = true, s.nearLimit.from, true
		s.inbox.Add(d)
	}
	return count, nil
}

// reportLosses looks for records that were deleted before the group had finished with them.
func (s *shareSource) reportLosses(ctx context.Context, found shareSurvey) error {
	b := &s.backlog
	reached, lostBefore := map[partitionID]int64{}, map[partitionID]int64{}
	for id, p := range b.partitions {
		span := found.partitions[id]
		if span.leader < 0 {
			continue
		}
		reached[id], _ = found.position(id)
		lostBefore[id] = b.lostBefore[id]
		lost, err := s.isLossCertain(ctx, found, id)
		if err != nil {
			return err
		}
		was, known := b.reached[id]
		switch first := max(span.committed, lostBefore[id]); {
		case lost && first < span.start:
			s.inbox.Add(s.lossDelivery(p, first, span.start))
			lostBefore[id] = span.start
		case known && was < span.start && found.lags[id] > 0:
			// The group has already been moved on, and Kafka does not say whether it had read these by then.
			s.findings.Incident("loss "+p.lane, fmt.Sprintf("offsets %d to %d of partition %s were deleted while share group "+
				"%q was reading them, so some may be lost", was, span.start-1, p.lane, s.config.ShareGroup))
		}
	}
	b.reached, b.lostBefore = reached, lostBefore
	return nil
}

// isLossCertain reports whether the group's lag is more than the log now holds. A start offset before the log's proves
// nothing alone, as it may only be trailing.
func (s *shareSource) isLossCertain(ctx context.Context, found shareSurvey, id partitionID) (bool, error) {
	extent, lag := found.partitions[id], found.lags[id]
	if extent.committed < 0 || extent.committed >= extent.start || lag <= extent.high-extent.start {
		return false, nil
	}
	// The lag also counts what was written after the survey read the end.
	again := survey{topics: found.topics, partitions: map[partitionID]span{id: extent}}
	err := s.cluster.listOffsets(ctx, again, highWatermark)
	return lag > again.partitions[id].high-extent.start, err
}

// lossDelivery returns a message with a defect, which stands for the offsets from first up to end, and becomes a dead
// letter.
func (s *shareSource) lossDelivery(p *sharePartition, first, end int64) *shareDelivery {
	err := fmt.Errorf("lost from partition %s before share group %q had finished with them: some or all of offsets "+
		"%d to %d, by retention or deletion", p.lane, s.config.ShareGroup, first, end-1)
	s.findings.Incident("loss "+p.lane, err.Error())
	id := fmt.Sprintf("%slost-%d-%d", p.idPrefix, first, end-1)
	return &shareDelivery{
		Message: &producer.Message{ID: id, Lane: p.lane, Defect: err},
		Receipt: shareReceipt{id: id, partition: p, offset: first}, Keep: true,
	}
}
