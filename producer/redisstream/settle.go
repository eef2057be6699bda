package redisstream

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/producer"
)

// The fields that a dead letter carries after the entry's own.
const (
	// FieldReason says why the entry was rejected, in at most 1,024 bytes of UTF-8.
	FieldReason = "triggerd-reason"
	// FieldMessageID is the entry's message ID.
	FieldMessageID = "triggerd-message-id"
)

const (
	maxReasonBytes = 1024
	settlePage     = 4096
)

// ackInEpochScript acknowledges entries only in the stream that they came from, since its successor may reuse the IDs.
const ackInEpochScript = `
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
for _, group in ipairs(redis.call('XINFO', 'GROUPS', KEYS[1])) do
  for _, value in ipairs(group) do
    if value == ARGV[2] then return redis.call('XACK', KEYS[1], ARGV[1], unpack(ARGV, 3)) end
  end
end
return 0`

// Advance implements [producer.Producer]. What the server does not take now is retried in the background, and shows in
// Backlog meanwhile.
func (s *source) Advance(ctx context.Context, batch []producer.Settled) error {
	s.held.judge(batch, &s.config)
	if !s.isFailing(settling) {
		s.report(settling, s.settle(ctx))
	}
	return nil
}

// settle writes the dead letters that are due, and acknowledges all that needs nothing more.
func (s *source) settle(ctx context.Context) (err error) {
	s.settling.Lock()
	defer s.settling.Unlock()
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	for page := range slices.Chunk(s.held.takeDecided(), settlePage) {
		ready, unwritten, deadErr := s.writeDeadLetters(ctx, page)
		s.held.retry(unwritten)
		ackErr := s.acknowledge(ctx, ready)
		if ackErr == nil {
			s.held.forget(ready)
		} else {
			s.held.retry(ready)
		}
		err = cmp.Or(err, s.describe("acknowledging in", ackErr), deadErr)
	}
	return err
}

func (s *source) writeDeadLetters(ctx context.Context, page []*delivery) (ready, unwritten []*delivery, err error) {
	pipeline := s.client.Pipeline()
	writes := map[*delivery]*redis.StringCmd{}
	for _, d := range page {
		if d.rejected {
			writes[d] = pipeline.XAdd(ctx, &redis.XAddArgs{Stream: s.config.DeadLetterStream, Values: d.deadLetter()})
		}
	}
	if len(writes) == 0 {
		return page, nil, nil
	}
	_, firstErr := pipeline.Exec(ctx)
	for _, d := range page {
		if write := writes[d]; write != nil && write.Val() == "" {
			unwritten = append(unwritten, d)
			err = fmt.Errorf("writing to dead-letter stream %q: %w", s.config.DeadLetterStream, firstErr)
		} else {
			ready, d.rejected = append(ready, d), false
		}
	}
	return ready, unwritten, err
}

func (d *delivery) deadLetter() []any {
	values := make([]any, 0, 2*len(d.fields)+4)
	for _, field := range d.fields {
		values = append(values, field.Name, field.Value)
	}
	reason := strings.ToValidUTF8(d.reason, "\uFFFD")
	reason = strings.ToValidUTF8(reason[:min(len(reason), maxReasonBytes)], "")
	return append(values, FieldReason, reason, FieldMessageID, d.messageID)
}

func (s *source) acknowledge(ctx context.Context, batch []*delivery) error {
	stream, group := s.config.Stream, s.config.Group
	entries, notices := s.held.owned(batch)
	for epoch, ids := range entries {
		command := []any{"XACK", stream, group}
		if epoch != "" {
			command = []any{"EVAL", ackInEpochScript, 1, stream, group, epochPrefix + epoch}
		}
		if err := s.client.Do(ctx, append(command, ids...)...).Err(); err != nil {
			return err
		}
	}
	for _, notice := range notices {
		if err := unlessGroupIsGone(s.client.XGroupDelConsumer(ctx, stream, group, notice).Err()); err != nil {
			return err
		}
	}
	return nil
}
