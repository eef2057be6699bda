package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

const (
	historyFetchBytes = 1 << 20
	historyFetchWait  = 500 * time.Millisecond
)

// History returns an opener of the records that are in the topics when it is called, with timestamps at or after from
// and before until. A zero time sets no bound. Messages have the IDs that [Opener] gives them.
//
// The source uses no group and writes nothing. It is a [producer.BacklogReporter], which has caught up once a Poll has
// found no more. After an error, Poll may be called again and goes on from where it was.
func History(config Config, from, until time.Time) producer.Opener {
	return func(ctx context.Context) (producer.Source, error) {
		h, err := openHistory(ctx, config, from, until)
		if err != nil {
			return nil, fmt.Errorf("kafka: %w", err)
		}
		return h, nil
	}
}

// A history makes its own fetches. The client's consumer does not say how far it has come, so it could not tell that a
// log which ends in aborted or compacted records has been read.
type history struct {
	cluster     *cluster
	from, until time.Time

	unread  []*unreadRange // in the order in which they are fetched
	fetched []*producer.Message
	stale   bool // a fetch has failed, so leaders may have moved

	left     atomic.Int64
	finished atomic.Bool
}

// An unreadRange is what remains to be read of one partition.
type unreadRange struct {
	partition
	leader    int32
	next, end int64
}

func openHistory(ctx context.Context, config Config, from, until time.Time) (*history, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	ctx, cancel := context.WithTimeout(ctx, config.RequestTimeout)
	defer cancel()
	cluster, err := connect(ctx, config)
	if err != nil {
		return nil, err
	}
	h := &history{
		cluster: cluster, from: from.Truncate(time.Millisecond), until: until.Truncate(time.Millisecond),
	}
	if err := h.plan(ctx); err != nil {
		cluster.client.Close()
		return nil, err
	}
	return h, nil
}

// plan finds each partition's range. Timestamps need not rise, so it runs to the end of the log whatever until is.
func (h *history) plan(ctx context.Context) error {
	place, err := loadPlace(ctx, h.cluster.config)
	if err != nil {
		return err
	}
	found, err := h.locate(ctx, logStart, stableEnd, highWatermark)
	if err != nil {
		return err
	}
	tags := map[partitionID]string{}
	for id, extent := range found.partitions {
		tags[id] = id.topicID.tag()
		if place.lackedID(id.topic) {
			_, identity, err := h.cluster.identify(ctx, id, extent)
			if err != nil {
				return err
			}
			tags[id] = identity.Tag
		}
	}
	if h.from.UnixMilli() > 0 {
		byTime := logStart
		byTime.timestamp = h.from.UnixMilli()
		if err := h.cluster.listOffsets(ctx, found, byTime); err != nil {
			return err
		}
	}
	for id, s := range found.partitions {
		if s.start >= 0 && s.start < s.end { // the start is negative if no record is that recent
			h.unread = append(h.unread, &unreadRange{
				partition: partition{id: id, lane: id.String(), idPrefix: id.messageIDPrefix(tags[id])},
				leader:    s.leader, next: s.start, end: s.end,
			})
			h.left.Add(s.end - s.start)
		}
	}
	slices.SortFunc(h.unread, func(a, b *unreadRange) int { return cmp.Compare(a.lane, b.lane) })
	return nil
}

// locate finds every partition's leader, and answers the queries.
func (h *history) locate(ctx context.Context, queries ...offsetQuery) (survey, error) {
	found, err := h.cluster.surveyTopics(ctx)
	if err := cmp.Or(err, found.missing, found.leaderless); err != nil {
		return found, err
	}
	return found, h.cluster.listOffsets(ctx, found, queries...)
}

// Poll implements [producer.Source].
func (h *history) Poll(ctx context.Context) ([]*producer.Message, error) {
	for len(h.fetched) == 0 {
		if len(h.unread) == 0 {
			h.finished.Store(true)
			<-ctx.Done()
			return nil, ctx.Err()
		}
		err := h.takeTurn(ctx)
		h.stale = err != nil
		if h.stale {
			return nil, cmp.Or(ctx.Err(), fmt.Errorf("kafka: %w", err))
		}
	}
	count := min(len(h.fetched), pollRecords)
	messages := h.fetched[:count:count]
	h.fetched = h.fetched[count:]
	return messages, nil
}

// takeTurn fetches once from the partition that has waited longest.
func (h *history) takeTurn(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, h.cluster.config.RequestTimeout)
	defer cancel()
	if h.stale {
		if err := h.relocate(ctx); err != nil {
			return err
		}
	}
	s := h.unread[0]
	if s.next < s.end {
		if err := h.fetch(ctx, s); err != nil {
			return fmt.Errorf("offsets %d to %d of partition %s are not read: %w", s.next, s.end-1, s.id, err)
		}
	}
	h.unread = h.unread[1:]
	if s.next < s.end {
		h.unread = append(h.unread, s)
	}
	return nil
}

func (h *history) relocate(ctx context.Context) error {
	found, err := h.locate(ctx, logStart)
	if err != nil {
		return err
	}
	for _, s := range h.unread {
		now, exists := found.partitions[s.id]
		if !exists {
			return fmt.Errorf("topic %q was deleted or recreated while its history was being read", s.id.topic)
		}
		s.leader = now.leader
		if now.start > s.next && s.next < s.end {
			h.cluster.config.Logger.Warn("records were deleted before they could be replayed",
				"partition", s.lane, "from_offset", s.next, "to_offset", min(now.start, s.end)-1)
			h.pass(s, now.start)
		}
	}
	return nil
}

func (h *history) pass(s *unreadRange, next int64) {
	next = min(next, s.end)
	h.left.Add(s.next - next)
	s.next = next
}

// fetch tries again after an empty answer, until ctx ends. Apache Kafka never compacts a log's last batch away, so
// there is something to fetch before the range's end.
func (h *history) fetch(ctx context.Context, s *unreadRange) error {
	wait := max(historyFetchWait, h.cluster.config.FetchWait)
	wanted := lookup{id: s.id, leader: s.leader, offset: s.next, maxBytes: historyFetchBytes, wait: wait}
	records, next, err := h.cluster.fetch(ctx, wanted)
	for backoff := retry.New(50*time.Millisecond, time.Second); errors.Is(err, errEmptyFetch); {
		empty := err
		if retry.Sleep(ctx, backoff.NextBackOff()) != nil {
			return empty
		}
		if records, next, err = h.cluster.fetch(ctx, wanted); err != nil && ctx.Err() != nil {
			return empty
		}
	}
	if err != nil {
		return err
	}
	h.pass(s, next)

	records = slices.DeleteFunc(records, func(r *kgo.Record) bool { return r.Offset >= s.end || !h.covers(r.Timestamp) })
	if len(records) > 0 {
		batch := newBatch([]run{{records: records}})
		batch.add(&s.partition, records)
		h.fetched = batch.messages
	}
	return nil
}

// covers lets a record with no timestamp pass, as one among those that have been reached.
func (h *history) covers(t time.Time) bool {
	return t.Unix() < 0 || !t.Before(h.from) && (h.until.IsZero() || t.Before(h.until))
}

// Backlog implements [producer.BacklogReporter]. It counts the offsets that are yet to be fetched.
func (h *history) Backlog(context.Context) (producer.Backlog, error) {
	return producer.Backlog{Messages: h.left.Load(), CaughtUp: h.finished.Load()}, nil
}

// Close implements [producer.Source].
func (h *history) Close(context.Context) error {
	h.cluster.client.Close()
	return nil
}
