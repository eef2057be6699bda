package kafka_test

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/kafka"
	"github.com/triggerd/triggerd/producer/producertest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	runTheKit(t, func(t *testing.T, cluster *kafkatest.Cluster) producertest.Broker {
		t.Helper()
		return newStream(t, cluster, 1).forTheKit()
	})
}

func TestShareGroupConformance(t *testing.T) {
	t.Parallel()
	runTheKit(t, func(t *testing.T, cluster *kafkatest.Cluster) producertest.Broker {
		t.Helper()
		broker := newShareStream(t, cluster, 1, shortLockSetting).forTheKit()
		broker.Lease = shortLock
		return broker
	})
}

// runTheKit causes outages only on kfake, because the tests share their Apache Kafka.
func runTheKit(t *testing.T, newBroker func(*testing.T, *kafkatest.Cluster) producertest.Broker) {
	t.Helper()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		if kafkatest.IsReal() {
			return newBroker(t, kafkatest.RealOrFake(t))
		}
		cluster, front := kafkatest.StartBehindRelay(t)
		broker := newBroker(t, cluster)
		broker.Outage = front.SetDown
		return broker
	})
}

func (s *stream) forTheKit() producertest.Broker {
	dead := s.withDeadLetters()
	client := s.Client(kgo.DefaultProduceTopic(s.topic))
	broker := producertest.Broker{
		Open: kafka.Opener(s.config), RedeliveryDelay: s.config.RedeliveryBackoff,
		Recreate: func(context.Context) error {
			s.RecreateTopic(s.topic, 1)
			client = s.Client(kgo.DefaultProduceTopic(s.topic)) // The old one keeps the old topic's ID.
			return nil
		},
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
	if s.Fake != nil {
		var failing atomic.Bool
		s.Fake.Fault(kfake.Fault{
			Keys: []kmsg.Key{kmsg.Produce}, Topic: dead, Err: kerr.TopicAuthorizationFailed, Count: -1,
			When: func(kmsg.Request) bool { return failing.Load() },
		})
		broker.FailDeadLetters = func(_ context.Context, fail bool) error { failing.Store(fail); return nil }
	}
	return broker
}
