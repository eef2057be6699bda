package kafka

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/producer"
)

// A shareSlot lets the deliveries of one response and their messages share an allocation.
type shareSlot struct {
	delivery shareDelivery
	message  producer.Message
}

func (slot *shareSlot) fill(p *sharePartition, record *kgo.Record) *shareDelivery {
	var buffer [128]byte
	id := string(strconv.AppendInt(append(buffer[:0], p.idPrefix...), record.Offset, 10))
	m := &slot.message
	m.ID, m.Key, m.Body, m.Lane = id, record.Key, record.Value, p.lane
	m.Topic = record.Topic
	if record.Timestamp.Unix() >= 0 { // Otherwise the record has no timestamp.
		m.Time = record.Timestamp
	}
	if len(record.Headers) > 0 {
		m.Headers = make([]producer.Header, len(record.Headers))
		for i, header := range record.Headers {
			m.Headers[i] = producer.Header{Name: header.Key, Value: header.Value}
		}
	}
	slot.delivery.Message, slot.delivery.Receipt = m, shareReceipt{id: id, partition: p, offset: record.Offset}
	return &slot.delivery
}

// A fetchedShare is one partition of a response, from some offset on. It has whole batches, of which only the offsets
// that it lists as acquired are leased to this member.
type fetchedShare struct {
	partition *sharePartition
	batches   []byte
	acquired  []acquiredRange
	next      int64 // the offsets before this have been decoded
	expires   time.Time
}

type acquiredRange = kmsg.ShareFetchResponseTopicPartitionAcquiredRecord

// receive keeps the records of a response for addUndecoded, and returns the first error of a partition.
func (s *shareSession) receive(
	partitions []*sharePartition, response *kmsg.ShareFetchResponse, asked time.Time,
) (firstErr error) {
	for _, topic := range response.Topics {
		for _, fetched := range topic.Partitions {
			at := slices.IndexFunc(partitions, func(p *sharePartition) bool {
				return p.id.topicID == topic.TopicID && p.id.number == fetched.Partition
			})
			if at < 0 {
				continue
			}
			if err := brokerError(fetched.ErrorCode, fetched.ErrorMessage); err != nil {
				firstErr = cmp.Or(firstErr, fmt.Errorf("fetching partition %s: %w", partitions[at].lane, err))
			} else if len(fetched.AcquiredRecords) > 0 {
				s.keep(&fetchedShare{
					partition: partitions[at], batches: fetched.Records, acquired: fetched.AcquiredRecords,
					expires: asked.Add(s.lock),
				})
			}
		}
	}
	return firstErr
}

// keep lists the offsets that are near their delivery limit at once, since their locks may end before they are decoded.
func (s *shareSession) keep(f *fetchedShare) {
	slices.SortFunc(f.acquired, func(a, b acquiredRange) int { return cmp.Compare(a.FirstOffset, b.FirstOffset) })
	f.next = f.acquired[0].FirstOffset
	for _, acquired := range f.acquired {
		if !s.source.nearLimit.covers(int(acquired.DeliveryCount)) {
			continue
		}
		for offset := acquired.FirstOffset; offset <= acquired.LastOffset; offset++ {
			s.source.nearLimit.add(f.partition, offset)
		}
	}
	s.undecoded = append(s.undecoded, f)
}

// addUndecoded gives the inbox what has been fetched, until it has expanded to roomBytes. It returns the number of
// deliveries, and the first error of a partition. Records whose locks have ended meanwhile are left to come again.
func (s *shareSession) addUndecoded(roomBytes int) (added int, firstErr error) {
	decompressor := newBoundedDecompressor(s.source.cluster.decompressor, roomBytes)
	var deliveries []*shareDelivery
	for len(s.undecoded) > 0 {
		if f := s.undecoded[0]; time.Now().Before(f.expires) {
			var err error
			if deliveries, err = s.appendDeliveries(deliveries, f, decompressor); err != nil {
				firstErr = cmp.Or(firstErr, fmt.Errorf("fetching partition %s: %w", f.partition.lane, err))
			}
			if decompressor.refused.Load() && len(f.acquired) > 0 {
				break
			}
		}
		s.undecoded = slices.Delete(s.undecoded, 0, 1)
	}
	// This comes first, because one of these records may be what has been crashing the process.
	s.source.nearLimit.saveAdded(s.source.running)
	s.source.inbox.Add(deliveries...)
	return len(deliveries), firstErr
}

// appendDeliveries decodes as much of a partition as the decompressor allows, and leaves the rest in f. Some acquired
// offsets have no record, and are acknowledged here.
func (s *shareSession) appendDeliveries(
	deliveries []*shareDelivery, f *fetchedShare, decompressor *boundedDecompressor,
) ([]*shareDelivery, error) {
	p := f.partition
	batches := kmsg.NewFetchResponseTopicPartition()
	batches.Partition, batches.RecordBatches = p.id.number, f.batches
	options := kgo.ProcessFetchPartitionOpts{Topic: p.id.topic, Partition: p.id.number, Offset: f.next}
	decompressor.refused.Store(false)
	decoded, next := kgo.ProcessFetchPartition(options, &batches, decompressor, nil)
	if decompressor.refused.Load() {
		decoded.Err = nil
	} else {
		next = math.MaxInt64
	}

	records, slots := decoded.Records, make([]shareSlot, len(decoded.Records))
	for _, acquired := range f.takeBefore(next) {
		atLimit := s.source.nearLimit.covers(int(acquired.DeliveryCount))
		run := &acquisition{session: s, partition: p, generation: s.generation}
		missing := newAckCall(run, ackGap, nil)
		if decoded.Err != nil { // An offset without a record may then well have had one.
			missing.status = kgo.AckRelease
		}
		run.undecided = int(acquired.LastOffset - acquired.FirstOffset + 1)
		for offset := acquired.FirstOffset; offset <= acquired.LastOffset; offset++ {
			for len(records) > 0 && records[0].Offset < offset {
				records = records[1:]
			}
			if len(records) == 0 || records[0].Offset != offset {
				if atLimit && decoded.Err == nil {
					s.source.nearLimit.finish(p, offset)
				}
				missing.locks = append(missing.locks, recordLock{offset, f.expires})
				continue
			}
			d := slots[len(decoded.Records)-len(records)].fill(p, records[0])
			d.Lease, d.Attempt = s.lock, int(acquired.DeliveryCount)
			d.Receipt.from, d.Receipt.expires, d.Receipt.atLimit = run, f.expires, atLimit
			deliveries = append(deliveries, d)
		}
		if len(missing.locks) > 0 {
			s.enqueue(missing) // If this fails, the offsets come again.
		}
	}
	return deliveries, decoded.Err
}

// takeBefore removes and returns the acquired offsets that precede next.
func (f *fetchedShare) takeBefore(next int64) (taken []acquiredRange) {
	f.next = next
	for len(f.acquired) > 0 && f.acquired[0].FirstOffset < next {
		first := f.acquired[0]
		if first.LastOffset >= next {
			first.LastOffset, f.acquired[0].FirstOffset = next-1, next
		} else {
			f.acquired = f.acquired[1:]
		}
		taken = append(taken, first)
	}
	return taken
}
