package sqs_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sqstest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/producertest"
	"github.com/triggerd/triggerd/producer/sqs"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	for name, suffix := range map[string]string{"standard": "", "FIFO": ".fifo"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			producertest.Run(t, func(t *testing.T) producertest.Broker {
				t.Helper()
				return forTheKit(t, suffix)
			})
		})
	}
}

func forTheKit(t *testing.T, suffix string) producertest.Broker {
	t.Helper()
	s := newStream(t, suffix)
	dead := s.front.Queue(t, "", nil)
	network := relay.Start(t, strings.TrimPrefix(s.front.URL, "http://"))
	s.config.Endpoint, s.config.DeadLetterQueueURL = "http://"+network.Addr, dead.URL
	s.config.VisibilityTimeout = 4 * time.Second
	var letters [][]byte
	return producertest.Broker{
		Open: sqs.Opener(s.config),
		Publish: func(ctx context.Context, messages []*producer.Message) error {
			var bodies []string
			for _, m := range messages {
				bodies = append(bodies, string(m.Body))
			}
			// A FIFO group gives no more while some of it is held, and the checks hold messages while they wait for others.
			return s.Send(ctx, time.Now().Format("150405.000000"), bodies...)
		},
		DeadLetters: func(ctx context.Context) ([][]byte, error) {
			taken, err := dead.Take(ctx)
			for _, letter := range taken {
				letters = append(letters, []byte(*letter.Body))
			}
			return letters, err
		},
		Outage: network.SetDown, Recreate: s.Recreate,
		FailDeadLetters: func(_ context.Context, failing bool) error {
			s.front.SetFault(nil)
			if failing {
				s.front.Refuse("SendMessage", sqstest.Refusal(http.StatusForbidden, "AccessDenied"))
			}
			return nil
		},
		Lease: s.config.VisibilityTimeout, RedeliveryDelay: s.config.RedeliveryBackoff,
		// SQS refuses the kit's keys and its empty header. TestMessagesKeepTheirParts has those that it takes.
		NoKeys: true, NoHeaders: true, TextBodies: true,
	}
}
