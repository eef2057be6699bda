package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/producer"
)

// The headers that a dead letter carries after the record's own.
const (
	// HeaderReason says why the record was rejected, in at most 1,024 bytes of UTF-8.
	HeaderReason = "triggerd-reason"
	// HeaderMessageID is the ID that Poll gave the record, which gives its topic, partition and offset.
	HeaderMessageID = "triggerd-message-id"
	// HeaderOmitted lists the parts that the dead-letter topic would not take: "body" or "body,key,headers". It is
	// absent from a whole record.
	HeaderOmitted = "triggerd-omitted"
)

// deadLetterChunkBytes keeps dead letters that are sent together under a topic's usual limit on a batch.
const deadLetterChunkBytes = 256 << 10

// writeDeadLetters writes the messages of the batch at the given indexes, and returns how many of them, counting from
// the first, are durable.
func (c *cluster) writeDeadLetters(ctx context.Context, batch []producer.Settled, indexes []int) (int, error) {
	if len(indexes) == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.config.RequestTimeout)
	defer cancel()
	for written := 0; written < len(indexes); {
		var chunk []*kgo.Record
		for size := 0; written+len(chunk) < len(indexes) && size < deadLetterChunkBytes; {
			reject := batch[indexes[written+len(chunk)]]
			chunk = append(chunk, c.deadLetter(reject, omitNothing))
			size += reject.Message.Size() + min(len(reject.Outcome.Reason), maxReasonBytes) + len(polledID(reject.Message))
		}
		for _, err := range c.produce(ctx, chunk...) {
			if isRefusal(err) {
				err = c.writeRefused(ctx, batch[indexes[written]])
			}
			if err != nil {
				return written, fmt.Errorf("writing to dead-letter topic %q: %w", c.config.DeadLetterTopic, err)
			}
			written++
		}
	}
	return len(indexes), nil
}

// writeRefused writes as much of a dead letter as the topic will take. A refusal covers all the records that were
// sent together, so it begins with the whole.
func (c *cluster) writeRefused(ctx context.Context, reject producer.Settled) (err error) {
	for omit := omitNothing; omit <= omitEverything; omit++ {
		record := c.deadLetter(reject, omit)
		err = c.produce(ctx, record)[0]
		if errors.Is(err, kerr.InvalidRecord) && record.Key == nil {
			record = c.deadLetter(reject, omit)
			record.Key = polledID(reject.Message)
			err = c.produce(ctx, record)[0]
		}
		if !isRefusal(err) {
			break
		}
	}
	return err
}

// isRefusal reports whether the topic objects to a record's size or, being compacted, to its lack of a key.
func isRefusal(err error) bool {
	return errors.Is(err, kerr.MessageTooLarge) || errors.Is(err, kerr.RecordListTooLarge) ||
		errors.Is(err, kerr.InvalidRecord)
}

// produce returns each record's result.
func (c *cluster) produce(ctx context.Context, records ...*kgo.Record) (errs []error) {
	err := c.client.Use(ctx, func(client *kgo.Client) error {
		errs = produceWith(ctx, client, records)
		return errors.Join(slices.DeleteFunc(slices.Clone(errs), isRefusal)...)
	})
	if errs == nil {
		return slices.Repeat([]error{err}, len(records))
	}
	return errs
}

// produceWith ends with ctx even if a request is in flight, unlike the client's own wait.
func produceWith(ctx context.Context, client *kgo.Client, records []*kgo.Record) []error {
	type result struct {
		index int
		err   error
	}
	results := make(chan result, len(records))
	for i, record := range records {
		client.Produce(ctx, record, func(_ *kgo.Record, err error) { results <- result{i, err} })
	}
	errs, answered := make([]error, len(records)), make([]bool, len(records))
	for range records {
		select {
		case r := <-results:
			errs[r.index], answered[r.index] = r.err, true
		case <-ctx.Done():
		}
	}
	for i := range errs {
		if !answered[i] {
			errs[i] = ctx.Err()
		}
	}
	return errs
}

// An omission is how much of a record its dead letter leaves out.
type omission int

const (
	omitNothing omission = iota
	omitBody
	omitEverything
)

const (
	maxReasonBytes   = 1024
	briefReasonBytes = 128
)

func (c *cluster) deadLetter(reject producer.Settled, omit omission) *kgo.Record {
	message := reject.Message
	record := &kgo.Record{Topic: c.config.DeadLetterTopic, Key: message.Key, Value: message.Body}
	add := func(name string, value []byte) {
		record.Headers = append(record.Headers, kgo.RecordHeader{Key: name, Value: value})
	}
	for _, header := range message.Headers {
		add(header.Name, header.Value)
	}
	reasonBytes := maxReasonBytes
	// An omitted body is empty and not nil, which a compacted topic would take for a deletion.
	switch omit {
	case omitNothing:
	case omitBody:
		record.Value = []byte{}
		add(HeaderOmitted, []byte("body"))
	case omitEverything:
		record.Key, record.Value, record.Headers = polledID(message), []byte{}, nil
		reasonBytes = briefReasonBytes
		add(HeaderOmitted, []byte("body,key,headers"))
	}
	add(HeaderReason, []byte(clipText(reject.Outcome.Reason, reasonBytes)))
	add(HeaderMessageID, polledID(message))
	return record
}

// polledID returns the ID that Poll gave a message, which the stream's identity may since have replaced.
func polledID(message *producer.Message) []byte {
	if shared, ok := message.Payload.(*shareDelivery); ok {
		return []byte(shared.Receipt.id)
	}
	r := receiptOf(message)
	return strconv.AppendInt([]byte(r.generation.partition.idPrefix), r.at.Offset, 10)
}

// clipText returns valid UTF-8 of at most limit bytes.
func clipText(text string, limit int) string {
	text = strings.ToValidUTF8(text, "\uFFFD")
	return strings.ToValidUTF8(text[:min(len(text), limit)], "")
}
