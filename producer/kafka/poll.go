package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/producer"
)

// pollRecords bounds one batch.
const pollRecords = 2048

// refusals are the answers to a join that no amount of rejoining will change.
var refusals = []error{
	kerr.GroupAuthorizationFailed,
	kerr.InconsistentGroupProtocol,
	kerr.InvalidGroupID,
	kerr.InvalidSessionTimeout,
	kerr.SaslAuthenticationFailed,
}

// poll waits for records, for a rest to end or for ctx, so it may return nothing.
func (m *member) poll(ctx context.Context) ([]*producer.Message, error) {
	wait, cancel := m.pollContext(ctx)
	defer cancel()
	fetches := m.client.PollRecords(wait, pollRecords)
	defer m.client.AllowRebalance()

	messages, err := m.receive(fetches)
	// Rewinding comes second because what was just fetched predates it.
	m.client.SetOffsets(m.endDueRests())
	return messages, err
}

// pollContext ends when poll has something to do other than wait for records.
func (m *member) pollContext(ctx context.Context) (context.Context, context.CancelFunc) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var due time.Time
	for p := range m.resting {
		if due.IsZero() || p.restUntil.Before(due) {
			due = p.restUntil
		}
	}
	if due.IsZero() {
		ctx, m.interrupt = context.WithCancel(ctx)
	} else {
		ctx, m.interrupt = context.WithDeadline(ctx, due)
	}
	if m.obsolete != nil {
		m.interrupt()
	}
	return ctx, m.interrupt
}

// endDueRests resumes the partitions whose time is up, and returns the barriers to which some must be rewound.
func (m *member) endDueRests() (rewinds map[string]map[int32]position) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for p := range m.resting {
		if time.Now().Before(p.restUntil) {
			continue
		}
		m.endRest(p)
		if p.current != nil {
			continue
		}
		p.beginGeneration()
		if rewinds == nil {
			rewinds = map[string]map[int32]position{}
		}
		if rewinds[p.id.topic] == nil {
			rewinds[p.id.topic] = map[int32]position{}
		}
		rewinds[p.id.topic][p.id.number] = p.barrier
	}
	return rewinds
}

// receive turns fetched records into messages of their partitions' current generations.
func (m *member) receive(fetches kgo.Fetches) ([]*producer.Message, error) {
	batch := newBatch(fetches)
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, fetch := range fetches {
		for _, topic := range fetch.Topics {
			for _, fetched := range topic.Partitions {
				name := partitionName{topic.Topic, fetched.Partition}
				m.receiveRecords(batch, partitionID{name, topic.TopicID}, fetched.Records)
				if err := m.receiveError(name, fetched.Err); err != nil {
					return nil, err
				}
			}
		}
	}
	if m.obsolete != nil {
		return nil, m.obsolete
	}
	return batch.messages, nil
}

func (m *member) receiveRecords(batch *batch, from partitionID, records []*kgo.Record) {
	p := m.partitions[from.partitionName]
	if len(records) == 0 || p == nil || p.current == nil {
		return
	}
	// Fetches carry no topic ID before Kafka 3.1.
	if from.topicID != (topicID{}) && from.topicID != p.id.topicID {
		m.retire(from.topic)
		return
	}
	last := records[len(records)-1]
	p.readTo(position{Epoch: last.LeaderEpoch, Offset: last.Offset + 1}, batch.add(p, records))
	m.commitSoon(p)
}

// receiveError deals with an error that came with a fetch, and returns it if it ends the stream.
func (m *member) receiveError(name partitionName, err error) error {
	if err == nil {
		return nil
	}
	if session, ok := errors.AsType[*kgo.ErrGroupSession](err); ok {
		if slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
			return fmt.Errorf("joining group %q: %w", m.config.Group, session.Err)
		}
		m.config.Logger.Warn("rejoining the group", "group", m.config.Group, "reason", session.Err)
		return nil
	}
	loss, truncated := errors.AsType[*kgo.ErrDataLoss](err)
	switch p := m.partitions[name]; {
	case errors.Is(err, kgo.ErrClientClosed):
		return err
	case name.topic == "": // The wait was cut short.
	case truncated:
		m.config.Logger.Error("the broker has lost records", "partition", name.String(), "error", err)
		// Verdicts on the lost records must not commit the ones that take their offsets.
		if p != nil {
			p.raiseBarrier(position{Epoch: -1, Offset: max(0, min(p.done.Offset, loss.ResetTo))})
			m.rest(p, nil)
			m.commitSoon(p)
		}
	case errors.Is(err, kerr.UnknownTopicID):
		m.retire(name.topic)
	case p == nil: // Its commit could not be read, and the client will not try again.
		return fmt.Errorf("starting partition %s: %w", name, err)
	default:
		m.rest(p, fmt.Errorf("fetching partition %s: %w", name, err))
	}
	return nil
}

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

func newBatch(fetches kgo.Fetches) *batch {
	var records, headers int
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		records += len(fetched.Records)
		for _, record := range fetched.Records {
			headers += len(record.Headers)
		}
	})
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
		slot.receipt = receipt{p.current, position{Epoch: record.LeaderEpoch, Offset: record.Offset}}
		message := &slot.message
		message.ID = b.ids.String()[idStart:]
		message.Key, message.Body = record.Key, record.Value
		message.Lane, message.Payload = p.lane, &slot.receipt
		message.Time = record.Timestamp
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
