package kafka

import (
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

// appendDeliveries decodes one partition of a response. That has whole batches, of which only the offsets that it lists
// as acquired are leased to this member. Some of those offsets have no record, and are acknowledged here.
func (s *shareSession) appendDeliveries(
	deliveries []*shareDelivery, p *sharePartition, from *kmsg.ShareFetchResponseTopicPartition, expires time.Time,
) ([]*shareDelivery, error) {
	if len(from.AcquiredRecords) == 0 {
		return deliveries, nil
	}
	batches := kmsg.NewFetchResponseTopicPartition()
	batches.Partition, batches.RecordBatches = from.Partition, from.Records
	options := kgo.ProcessFetchPartitionOpts{Topic: p.id.topic, Partition: p.id.number}
	decoded, _ := kgo.ProcessFetchPartition(options, &batches, s.source.cluster.decompressor, nil)

	records, slots := decoded.Records, make([]shareSlot, len(decoded.Records))
	for _, acquired := range from.AcquiredRecords {
		atLimit := s.source.nearLimit.covers(int(acquired.DeliveryCount))
		run := &acquisition{session: s, partition: p, generation: s.generation}
		missing := newAckCall(run, ackGap, nil)
		if decoded.Err != nil { // An offset without a record may then well have had one.
			missing.status = kgo.AckRelease
		}
		run.undecided = int(acquired.LastOffset - acquired.FirstOffset + 1)
		if len(records) == 0 || records[0].Offset > acquired.FirstOffset {
			records = decoded.Records // Kafka does not promise to list the ranges in order.
		}
		for offset := acquired.FirstOffset; offset <= acquired.LastOffset; offset++ {
			for len(records) > 0 && records[0].Offset < offset {
				records = records[1:]
			}
			isRecord := len(records) > 0 && records[0].Offset == offset
			if atLimit && (isRecord || decoded.Err != nil) {
				s.source.nearLimit.add(p, offset)
			}
			if !isRecord {
				missing.locks = append(missing.locks, recordLock{offset, expires})
				continue
			}
			d := slots[len(decoded.Records)-len(records)].fill(p, records[0])
			d.Lease, d.Attempt = s.lock, int(acquired.DeliveryCount)
			d.Receipt.from, d.Receipt.expires, d.Receipt.atLimit = run, expires, atLimit
			deliveries = append(deliveries, d)
		}
		if len(missing.locks) > 0 {
			s.enqueue(missing) // If this fails, the offsets come again.
		}
	}
	return deliveries, decoded.Err
}
