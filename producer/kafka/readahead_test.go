package kafka_test

import (
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
)

// produceGrowing spreads bodies over partitions, and gives each large one a batch of its own.
func (s *stream) produceGrowing(codec kgo.CompressionCodec, partitions int) (all []string) {
	s.Connect(kgo.ProducerBatchCompression(codec))
	const tiny = 200
	all = readertest.GrowingBodies(tiny, 64)
	for some := range slices.Chunk(all[:tiny], 20) {
		s.Produce(s.topic, 0, some...)
	}
	for n, body := range all[tiny:] {
		s.Produce(s.topic, n%partitions, body)
	}
	return all
}

func checkSameBodies(t *testing.T, got, want []string, inOrder bool) {
	t.Helper()
	if !inOrder {
		slices.Sort(got)
		slices.Sort(want)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the %d bodies that were read are not the %d that were produced", len(got), len(want))
	}
}

func TestReadAheadIsBoundedAfterDecompression(t *testing.T) {
	for name, c := range map[string]struct {
		codec      kgo.CompressionCodec
		partitions int
	}{
		"uncompressed":    {kgo.NoCompression(), 4},
		"zstd":            {kgo.ZstdCompression(), 1},
		"many partitions": {kgo.ZstdCompression(), 32},
	} {
		t.Run(name, func(t *testing.T) {
			s := anyStream(t, c.partitions)
			want := s.produceGrowing(c.codec, c.partitions)
			got := readertest.ReadWithinBudget(t, kafka.Opener(s.config), len(want), 3<<20)
			checkSameBodies(t, got, want, c.partitions == 1)
		})
	}
}

func TestShareGroupDecompressesOnlyWhatItHasRoomFor(t *testing.T) {
	s := anyShareStream(t)
	want := s.produceGrowing(kgo.ZstdCompression(), 1)
	got := readertest.ReadWithinBudget(t, kafka.Opener(s.config), len(want), 3<<20)
	checkSameBodies(t, got, want, false)
}

func TestHistoryIsBoundedAfterDecompression(t *testing.T) {
	s := anyStream(t, 1)
	want := s.produceGrowing(kgo.ZstdCompression(), 1)
	got := readertest.ReadWithinBudget(t, kafka.History(s.config, time.Time{}, time.Time{}), len(want), 9<<20)
	checkSameBodies(t, got, want, true)
}

func TestAllThatFollowsABarrierIsReportedAsARedelivery(t *testing.T) {
	s := anyStream(t, 1)
	s.Produce(s.topic, 0, "a", "b", "c", "d", "e")
	r := s.open()
	messages := r.take(5)
	advance := func(messages []*producer.Message, outcomes ...producer.Outcome) []string {
		var batch []producer.Settled
		for i, m := range messages {
			batch = append(batch, producer.Settled{Message: m, Outcome: outcomes[i]})
		}
		must(t, r.Advance(t.Context(), batch))
		return bodies(r.fullSource.(producer.RedeliveryReporter).Redeliveries(batch))
	}
	check(t, "before the failure", len(advance(messages[:1], acked)), 0)
	check(t, "with the failure", advance(messages[1:4], acked, producer.Outcome{Failed: 1}, acked), []string{"c", "d"})
	check(t, "after the failure", advance(messages[4:], acked), []string{"e"})
}
