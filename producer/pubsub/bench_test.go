package pubsub_test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	sdk "cloud.google.com/go/pubsub/v2"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/pubsubtest"
	"github.com/triggerd/triggerd/producer/pubsub"
)

const benchMessages = 20_000

// BenchmarkAgainstBareLoop compares the producer with Subscriber.Receive. Both may hold the whole backlog, since the
// SDK sends acks only every 100 ms and a smaller window would measure just that.
func BenchmarkAgainstBareLoop(b *testing.B) {
	project := pubsubtest.Fake(b)
	onABacklog := func(consume func(*stream) time.Duration) func() time.Duration {
		return func() time.Duration {
			s := newStream(b, project, nil)
			defer s.Unsubscribe()
			s.publish(slices.Repeat([]string{strings.Repeat("x", 250)}, benchMessages)...)
			took := consume(s)
			if left := s.Server.Unacked(); left > 0 {
				b.Fatalf("%d messages were not acked", left)
			}
			return took
		}
	}
	leasedtest.Compare(b, benchMessages, onABacklog(receiveBare), onABacklog(func(s *stream) time.Duration {
		s.config.AckDeadline, s.config.MaxOutstandingMessages = 0, benchMessages
		return leasedtest.Consume(b, pubsub.Opener(s.config), benchMessages)
	}))
}

func receiveBare(s *stream) time.Duration {
	began := time.Now()
	conn, err := grpc.NewClient(s.Server.Addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		s.t.Fatal(err)
	}
	client, err := sdk.NewClient(s.t.Context(), s.ID, option.WithGRPCConn(conn))
	if err != nil {
		s.t.Fatal(err)
	}
	defer client.Close() //nolint:errcheck // the acks are checked at the server
	subscriber := client.Subscriber(s.Subscription)
	subscriber.ReceiveSettings.MaxOutstandingMessages = benchMessages
	ctx, stop := context.WithCancel(s.t.Context())
	defer stop()
	var received atomic.Int64
	if err := subscriber.Receive(ctx, func(_ context.Context, m *sdk.Message) {
		m.Ack()
		if received.Add(1) == benchMessages {
			stop()
		}
	}); err != nil {
		s.t.Fatal(err)
	}
	return time.Since(began)
}
