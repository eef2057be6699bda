package memory

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
)

// A poll stops at either of these.
const maxBatch, maxBatchBytes = 1024, 4 << 20

var errClosed = errors.New("the source is closed")

// Open is a producer.Opener. Its source is a producer.Producer and a producer.BacklogReporter.
func (q *Queue) Open(context.Context) (producer.Source, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return &source{queue: q, goal: q.published, lent: map[*item]struct{}{}}, nil
}

type source struct {
	queue *Queue
	goal  uint64             // the last message that was waiting at the opening
	lent  map[*item]struct{} // polled and not yet advanced; nil once closed; guarded by the queue's lock
}

func (s *source) Poll(ctx context.Context) ([]*producer.Message, error) {
	q := s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	for {
		if s.lent == nil {
			return nil, errClosed
		}
		var nextDue <-chan time.Time
		for len(q.delayed) > 0 && nextDue == nil {
			if wait := time.Until(q.delayed[0].due); wait > 0 {
				nextDue = time.After(wait)
			} else {
				q.ready, q.delayed = append(q.ready, q.delayed[0]), q.delayed[1:]
			}
		}
		if len(q.ready) > 0 {
			return s.lend(budget.FromContext(ctx).Limit(0, maxBatchBytes)), nil
		}
		if err := q.wait(ctx, nextDue); err != nil {
			return nil, err
		}
	}
}

func (s *source) lend(maxBytes int) []*producer.Message {
	q := s.queue
	count := 0
	for bytes := 0; count < min(len(q.ready), maxBatch) && bytes < maxBytes; count++ {
		bytes += q.ready[count].message.Size()
	}
	batch := make([]*producer.Message, count)
	for i := range batch {
		batch[i] = copyOf(q.ready[i].message)
		batch[i].Payload = q.ready[i]
		s.lent[q.ready[i]] = struct{}{}
		q.ready[i] = nil
	}
	q.ready = q.ready[len(batch):]
	return batch
}

func (s *source) Advance(_ context.Context, batch []producer.Settled) error {
	q := s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.announce()
	for _, settled := range batch {
		lent, _ := settled.Message.Payload.(*item)
		if _, ok := s.lent[lent]; !ok {
			return errors.New("the message is not outstanding on this source")
		}
		delete(s.lent, lent)
		switch q.options.Policy.Decide(settled.Outcome) {
		case producer.Redeliver:
			lent.due = time.Now().Add(q.options.RedeliveryDelay)
			q.delayed = append(q.delayed, lent)
		case producer.DeadLetter:
			q.dead = append(q.dead, DeadLetter{Message: lent.message, Reason: settled.Outcome.Reason})
			q.dead = q.dead[max(0, len(q.dead)-q.options.Capacity):]
			q.unsettled.Remove(lent.place)
		case producer.Commit:
			q.unsettled.Remove(lent.place)
		}
	}
	return nil
}

func (s *source) Backlog(context.Context) (producer.Backlog, error) {
	q := s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.unsettled.Len() == 0 {
		return producer.Backlog{CaughtUp: true, CaughtUpTo: time.Now(), Scope: producer.GroupScope}, nil
	}
	oldest := q.unsettled.Front().Value.(*item)
	backlog := producer.Backlog{
		Messages: int64(q.unsettled.Len()), CaughtUp: oldest.number > s.goal, Scope: producer.GroupScope,
	}
	if backlog.CaughtUp {
		backlog.CaughtUpTo = oldest.arrived.Add(-time.Nanosecond)
	}
	return backlog, nil
}

func (s *source) Close(context.Context) error {
	q := s.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	returned := slices.SortedFunc(maps.Keys(s.lent), func(a, b *item) int { return cmp.Compare(a.number, b.number) })
	q.ready, s.lent = append(returned, q.ready...), nil
	q.announce()
	return nil
}
