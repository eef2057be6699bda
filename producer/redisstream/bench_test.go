package redisstream_test

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/redisstream"
)

// BenchmarkAgainstBareLoop reads and acknowledges one backlog in turn with a bare loop and with the producer, whose
// opening and closing count. Both read up to 1,024 entries at a time. The ratio is our rate over the bare loop's.
func BenchmarkAgainstBareLoop(b *testing.B) {
	const entries = 100_000
	s := newStream(b, redistest.Any(b))
	s.config.Logger = slog.New(slog.DiscardHandler)
	s.add(slices.Repeat([]string{`{"pad":"` + strings.Repeat("x", 246) + `"}`}, entries)...)
	timed := func(drain func(*stream, int)) time.Duration {
		s.Do("XGROUP", "CREATE", s.key, "g", "0")
		defer s.Do("XGROUP", "DESTROY", s.key, "g")
		defer s.awaitPending(0)
		began := time.Now()
		drain(s, entries)
		return time.Since(began)
	}
	var bare, ours time.Duration
	for b.Loop() {
		bare += timed(drainBare)
		ours += timed(drainOurs)
	}
	b.ReportMetric(float64(b.N*entries)/bare.Seconds(), "bare-msgs/s")
	b.ReportMetric(float64(b.N*entries)/ours.Seconds(), "our-msgs/s")
	b.ReportMetric(bare.Seconds()/ours.Seconds(), "ratio")
}

func drainBare(s *stream, entries int) {
	ctx := s.t.Context()
	for entries > 0 {
		streams, err := s.Client.XReadGroup(ctx, &redis.XReadGroupArgs{
			Group: "g", Consumer: "bare", Streams: []string{s.key, ">"}, Count: 1024, Block: -1,
		}).Result()
		must(s.t, err)
		ids := make([]string, len(streams[0].Messages))
		for i, m := range streams[0].Messages {
			ids[i] = m.ID
		}
		must(s.t, s.Client.XAck(ctx, s.key, "g", ids...).Err())
		entries -= len(ids)
	}
}

func drainOurs(s *stream, entries int) {
	ctx := s.t.Context()
	source, err := redisstream.Opener(s.config)(ctx)
	must(s.t, err)
	for batch := []producer.Settled(nil); entries > 0; entries, batch = entries-len(batch), batch[:0] {
		messages, err := source.Poll(ctx)
		must(s.t, err)
		for _, m := range messages {
			batch = append(batch, producer.Settled{Message: m, Outcome: acked})
		}
		must(s.t, source.(producer.Producer).Advance(ctx, batch))
	}
	must(s.t, source.Close(ctx))
}
