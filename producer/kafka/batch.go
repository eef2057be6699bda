package kafka

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/producer"
)

// A batch builds the result of one poll in a handful of allocations, however many records there are.
type batch struct {
	messages []*producer.Message
	slots    []slot
	headers  []producer.Header
	ids      strings.Builder
}

type slot struct {
	message producer.Message
	receipt receipt
}

func newBatch(runs []run) *batch {
	var records, headers int
	for _, r := range runs {
		records += max(len(r.records), 1) // A loss takes the place of one.
		for _, record := range r.records {
			headers += len(record.Headers)
		}
	}
	return &batch{
		messages: make([]*producer.Message, 0, records),
		slots:    make([]slot, records),
		headers:  make([]producer.Header, 0, headers),
	}
}

// add appends a message for each record that is not a transaction marker, and returns how many that was.
func (b *batch) add(p *partition, records []*kgo.Record) int {
	var digits [20]byte
	longestID := len(p.idPrefix) + len(strconv.AppendInt(digits[:0], records[len(records)-1].Offset, 10))
	b.ids.Reset()
	b.ids.Grow(len(records) * longestID)

	before := len(b.messages)
	for _, record := range records {
		if record.Attrs.IsControl() {
			continue
		}
		idStart := b.ids.Len()
		b.ids.WriteString(p.idPrefix)
		b.ids.Write(strconv.AppendInt(digits[:0], record.Offset, 10))

		slot := &b.slots[len(b.messages)]
		slot.receipt = receipt{generation: p.current, at: position{Epoch: record.LeaderEpoch, Offset: record.Offset}}
		message := &slot.message
		message.ID = b.ids.String()[idStart:]
		message.Key, message.Body = record.Key, record.Value
		message.Lane, message.Payload = p.lane, &slot.receipt
		message.Time, message.Topic = record.Timestamp, record.Topic
		if message.Time.Unix() < 0 { // The record has no timestamp.
			message.Time = time.Now()
		}
		if len(record.Headers) > 0 {
			message.Headers = b.addHeaders(record.Headers)
		}
		b.messages = append(b.messages, message)
	}
	return len(b.messages) - before
}

func (b *batch) addHeaders(headers []kgo.RecordHeader) []producer.Header {
	start := len(b.headers)
	for _, header := range headers {
		b.headers = append(b.headers, producer.Header{Name: header.Key, Value: header.Value})
	}
	return slices.Clip(b.headers[start:])
}

// A recordPool lets the client reuse its records once they have been made into messages. The bytes of keys, values and
// headers are not reused, since messages keep them.
type recordPool struct{ free sync.Pool }

// GetRecords implements [kgo.PoolRecords].
func (p *recordPool) GetRecords(n int) []kgo.Record {
	if records, ok := p.free.Get().(*[]kgo.Record); ok && cap(*records) >= n {
		return (*records)[:0]
	}
	return make([]kgo.Record, 0, n)
}

// PutRecords implements [kgo.PoolRecords].
func (p *recordPool) PutRecords(records []kgo.Record) { p.free.Put(&records) }
