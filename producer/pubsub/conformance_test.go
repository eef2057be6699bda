package pubsub_test

import (
	"context"
	"testing"
	"time"

	pb "cloud.google.com/go/pubsub/v2/apiv1/pubsubpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/producertest"
	"github.com/triggerd/triggerd/producer/pubsub"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		s := newStream(t, pubsubtest.RealOrFake(t), &pb.Subscription{EnableExactlyOnceDelivery: true})
		dead := s.withDeadLetterTopic()
		if s.Server == nil {
			return s.forTheKit(dead)
		}
		network := relay.Start(t, s.Server.Addr)
		s.config.Emulator = network.Addr
		broker := s.forTheKit(dead)
		broker.Outage = network.SetDown
		broker.Recreate = func(context.Context) error {
			s.Unsubscribe()
			s.Subscribe(&pb.Subscription{EnableExactlyOnceDelivery: true})
			return nil
		}
		broker.FailDeadLetters = func(_ context.Context, failing bool) error {
			s.Server.SetFaults(pubsubtest.Faults{})
			if failing {
				s.refuse("Publish", func(any) error { return status.Error(codes.PermissionDenied, "may not publish") })
			}
			return nil
		}
		return broker
	})
}

func TestConformanceOnBarePstestWithADeadLetterPolicy(t *testing.T) {
	t.Parallel()
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		project := pubsubtest.Fake(t)
		project.Server.Bare = true
		dead := project.NewFeed(nil)
		policy := &pb.DeadLetterPolicy{DeadLetterTopic: dead.Topic, MaxDeliveryAttempts: 5}
		broker := newStream(t, project, &pb.Subscription{DeadLetterPolicy: policy}).forTheKit(dead)
		broker.RejectDeliveries = 5
		return broker
	})
}

func (s *stream) forTheKit(dead *pubsubtest.Feed) producertest.Broker {
	var letters [][]byte
	return producertest.Broker{
		Open: pubsub.Opener(s.config),
		Publish: func(_ context.Context, messages []*producer.Message) error {
			for _, m := range messages {
				attributes := map[string]string{}
				for _, h := range m.Headers {
					attributes[h.Name] = string(h.Value)
				}
				s.Publish(&pb.PubsubMessage{Data: m.Body, OrderingKey: string(m.Key), Attributes: attributes})
			}
			return nil
		},
		DeadLetters: func(context.Context) ([][]byte, error) {
			for _, letter := range dead.Take(10 * time.Minute) {
				letters = append(letters, letter.GetData())
			}
			return letters, nil
		},
		Lease:           s.config.AckDeadline,
		RedeliveryDelay: s.config.RedeliveryBackoff,
		TextHeaders:     true,
	}
}
