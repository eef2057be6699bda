package kafka_test

import (
	"context"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		s := newStream(t, kafkatest.RealOrFake(t), 1)
		return s.forTheKit()
	})
}

func TestShareGroupConformance(t *testing.T) {
	t.Parallel()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		broker := newShareStream(t, kafkatest.RealOrFake(t), 1, shortLockSetting).forTheKit()
		broker.Lease = shortLock
		return broker
	})
}

func (s *stream) forTheKit() producertest.Broker {
	dead := s.withDeadLetters()
	client := s.Client(kgo.DefaultProduceTopic(s.topic))
	return producertest.Broker{
		Open: kafka.Opener(s.config),
		Publish: func(ctx context.Context, messages []*producer.Message) error {
			records := make([]*kgo.Record, len(messages))
			for i, message := range messages {
				records[i] = kgo.KeySliceRecord(message.Key, message.Body)
				for _, h := range message.Headers {
					records[i].Headers = append(records[i].Headers, kgo.RecordHeader{Key: h.Name, Value: h.Value})
				}
			}
			return client.ProduceSync(ctx, records...).FirstErr()
		},
		DeadLetters: func(context.Context) (bodies [][]byte, _ error) {
			for _, letter := range s.Read(dead, int(s.Ends(dead)[0])) {
				bodies = append(bodies, letter.Value)
			}
			return bodies, nil
		},
	}
}
