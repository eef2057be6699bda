package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/producer"
)

// pollRecords bounds one batch, so that it stays in the processor's cache while it is screened and routed.
const pollRecords = 1024

// refusals are the answers to a join that no amount of rejoining will change.
var refusals = []error{
	kerr.GroupAuthorizationFailed,
	kerr.InconsistentGroupProtocol,
	kerr.InvalidGroupID,
	kerr.InvalidSessionTimeout,
	kerr.SaslAuthenticationFailed,
}

// A run is fetched records of one partition that have yet to be polled, or else a loss that has yet to be reported.
type run struct {
	generation *generation
	records    []*kgo.Record
	lost       loss
}

// poll waits for records, for a backoff to end or for ctx, so it may return nothing.
//
// It takes the whole of each fetch and hands it out in batches, because the client starts the next fetch only once the
// last has been taken. So the broker and the client work while the batches are being handled.
func (m *member) poll(ctx context.Context) ([]*producer.Message, error) {
	if len(m.unpolled) == 0 {
		if err := m.fetch(ctx); err != nil {
			return nil, err
		}
	}
	if !m.verifyLogs(ctx) {
		return nil, nil
	}
	return m.nextBatch()
}

func (m *member) fetch(ctx context.Context) error {
	wait, cancel := m.pollContext(ctx)
	defer cancel()
	// The client may hold records that it fetched before they were deleted, so a loss is certain only once those have
	// been taken. A nil context has the client give what it holds, without waiting.
	trimmed := m.takeTrimmed()
	if len(trimmed) > 0 {
		wait = nil
	}
	fetches := m.client.PollFetches(wait)
	defer m.client.AllowRebalance()
	m.sizeFetches(len(fetches))

	err := m.receive(fetches, trimmed)
	// Rewinding comes second because what was just fetched predates it.
	m.client.SetOffsets(m.resumeDue())
	return err
}

// sizeFetches follows each taking of the client's fetches. The client holds one from each broker that it reads from.
func (m *member) sizeFetches(taken int) {
	m.mu.Lock()
	partitions := len(m.partitions)
	m.mu.Unlock()
	brokers := min(partitions, len(m.client.DiscoveredBrokers()))
	if fetchBytes := m.readAhead.noteTaken(taken, brokers); fetchBytes > 0 {
		m.client.UpdateFetchMaxBytes(fetchBytes, partitionFetchBytes)
	}
}

// nextBatch makes messages of the oldest unpolled runs, passing over those whose generation has ended meanwhile.
func (m *member) nextBatch() ([]*producer.Message, error) {
	var runs []run
	for room := pollRecords; room > 0 && len(m.unpolled) > 0; {
		next := &m.unpolled[0]
		count := min(room, len(next.records))
		runs, room = append(runs, run{next.generation, next.records[:count], next.lost}), room-count
		next.records = next.records[count:]
		if len(next.records) == 0 {
			*next, m.unpolled = run{}, m.unpolled[1:]
		}
	}
	batch := newBatch(runs)

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.obsolete != nil {
		return nil, m.obsolete
	}
	for _, r := range runs {
		switch p := r.generation.partition; {
		case !r.generation.isCurrent():
		case len(r.records) == 0:
			batch.messages = append(batch.messages, m.reportLoss(r))
		default:
			last := r.records[len(r.records)-1]
			p.readTo(position{Epoch: last.LeaderEpoch, Offset: last.Offset + 1}, batch.add(p, r.records))
			m.commitSoon(p)
		}
		for _, record := range r.records {
			record.Recycle()
		}
	}
	return batch.messages, nil
}

func (m *member) takeTrimmed() map[*partition]int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.trimmed) == 0 {
		return nil
	}
	trimmed := m.trimmed
	m.trimmed = map[*partition]int64{}
	return trimmed
}

// pollContext ends when poll has something to do other than wait for records.
func (m *member) pollContext(ctx context.Context) (context.Context, context.CancelFunc) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var due time.Time
	for p := range m.paused {
		if due.IsZero() || p.pausedUntil.Before(due) {
			due = p.pausedUntil
		}
	}
	if len(m.unverified) > 0 {
		due = time.Now().Add(max(verifyWait, time.Until(m.verifyAgainAt)))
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

// resumeDue resumes the partitions whose time is up, and returns the barriers to which some must be rewound.
func (m *member) resumeDue() (rewinds map[string]map[int32]position) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for p := range m.paused {
		if time.Now().Before(p.pausedUntil) {
			continue
		}
		m.resume(p)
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

// receive assigns fetched records to their partitions' current generations.
func (m *member) receive(fetches kgo.Fetches, trimmed map[*partition]int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.markUnverifiedIfDisconnected()
	for _, fetch := range fetches {
		for _, topic := range fetch.Topics {
			for _, fetched := range topic.Partitions {
				name := partitionName{topic.Topic, fetched.Partition}
				m.receiveRecords(partitionID{name, topic.TopicID}, &fetched)
				if err := m.receiveError(name, fetched.Err); err != nil {
					return err
				}
			}
		}
	}
	for p, start := range trimmed {
		m.noteLoss(p, start)
	}
	return nil
}

func (m *member) receiveRecords(from partitionID, fetched *kgo.FetchPartition) {
	p, records := m.partitions[from.partitionName], fetched.Records
	if len(records) == 0 || p == nil || p.current == nil {
		return
	}
	// Fetches carry no topic ID before Kafka 3.1.
	if !from.topicID.isZero() && from.topicID != p.id.topicID {
		m.requestReplacement(from.topic)
		return
	}
	if records[0].Offset < p.current.fetched || !p.recognisable {
		m.markUnverified(p)
	}
	// Offsets are also skipped for aborted and compacted records, but those lie within the log.
	m.noteLoss(p, min(records[0].Offset, fetched.LogStartOffset))
	p.current.fetched, p.current.unsure = records[len(records)-1].Offset+1, false
	m.unpolled = append(m.unpolled, run{generation: p.current, records: records})
}

// receiveError deals with an error that came with a fetch, and returns it if it ends the stream.
func (m *member) receiveError(name partitionName, err error) error {
	if err == nil || errors.Is(err, errNoRoom) {
		return nil
	}
	if session, ok := errors.AsType[*kgo.ErrGroupSession](err); ok {
		if slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
			return fmt.Errorf("joining group %q: %w", m.config.Group, session.Err)
		}
		if last := m.joining.refusal; last == nil || last.Error() != session.Err.Error() {
			m.config.Logger.Warn("rejoining the group", "group", m.config.Group, "reason", session.Err)
		}
		if !m.joining.isOver() {
			m.joining.refusal = session.Err
		}
		return nil
	}
	loss, truncated := errors.AsType[*kgo.ErrDataLoss](err)
	_, starting := m.joining.awaited[name]
	p := m.partitions[name]
	if p != nil {
		m.markUnverified(p)
	} else if name.number < 0 && name.topic != "" {
		m.markAllUnverified()
	}
	switch {
	case errors.Is(err, kgo.ErrClientClosed):
		return err
	case name.topic == "": // The wait was cut short.
	case truncated:
		if p == nil || !p.id.topicID.isZero() { // Otherwise it is more likely a new topic.
			m.warnOfTruncation(name, loss.ResetTo, loss.ConsumedTo)
		}
		// Verdicts on the lost records must not commit the ones that take their offsets.
		if p != nil {
			p.raiseBarrier(position{Epoch: -1, Offset: max(0, min(p.done.Offset, loss.ResetTo))})
			m.backOff(p, nil)
			m.commitSoon(p)
		}
	case errors.Is(err, kerr.UnknownTopicID):
		m.requestReplacement(name.topic)
	// The client tries these again. It also reports them for whole topics, and for other members' partitions.
	case !starting && kerr.IsRetriable(err) && m.place.lackedID(name.topic):
	case p == nil: // Its commit could not be read, and the client will not try again.
		return fmt.Errorf("starting partition %s: %w", name, err)
	default:
		m.backOff(p, fmt.Errorf("fetching partition %s: %w", name, err))
	}
	return nil
}
