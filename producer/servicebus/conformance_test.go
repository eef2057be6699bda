package servicebus_test

import (
	"cmp"
	"context"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/producertest"
	"github.com/triggerd/triggerd/producer/servicebus"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string]settings{
		"queue":                      {Lock: shortLock},
		"subscription with sessions": {Lock: shortLock, Subscription: true, Sessions: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			producertest.Run(t, func(t *testing.T) producertest.Broker {
				t.Helper()
				s := newStream(t, servicebustest.RealOrFake(t, settings))
				if s.Addr == "" { // A real namespace is given no faults.
					return s.forTheKit()
				}
				network := s.throughARelay()
				broker := s.forTheKit()
				broker.Outage = network.SetDown
				broker.Recreate = func(context.Context) error {
					s.Delete()
					s.Create()
					return nil
				}
				return broker
			})
		})
	}
}

func (s *stream) forTheKit() producertest.Broker {
	return producertest.Broker{
		Open: servicebus.Opener(s.config),
		Publish: func(_ context.Context, messages []*producer.Message) error {
			for _, m := range messages {
				sent := &azservicebus.Message{Body: m.Body, ApplicationProperties: map[string]any{}}
				for _, h := range m.Headers {
					sent.ApplicationProperties[h.Name] = string(h.Value)
				}
				if s.Sessions {
					sent.SessionID = new(cmp.Or(string(m.Key), "only"))
				} else if m.Key != nil {
					sent.PartitionKey = new(string(m.Key))
				}
				s.Send(sent)
			}
			return nil
		},
		DeadLetters: func(context.Context) (bodies [][]byte, _ error) {
			for _, letter := range s.DeadLetters() {
				bodies = append(bodies, letter.Body)
			}
			return bodies, nil
		},
		Lease:           s.Lock,
		RedeliveryDelay: s.config.RedeliveryBackoff,
		TextHeaders:     true,
	}
}
