package servicebus_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"golang.org/x/sync/errgroup"

	"github.com/triggerd/triggerd/internal/testing/leasedtest"
	"github.com/triggerd/triggerd/internal/testing/servicebustest"
	"github.com/triggerd/triggerd/producer/servicebus"
)

const benchMessages = 10_000

// BenchmarkAgainstBareLoop compares the producer with a loop that receives batches of the same size, and completes as
// many messages at once while it goes on receiving.
func BenchmarkAgainstBareLoop(b *testing.B) {
	s := newStream(b, servicebustest.Start(b, settings{}))
	onABacklog := func(consume func() time.Duration) func() time.Duration {
		return func() time.Duration {
			s.publish(slices.Repeat([]string{strings.Repeat("x", 250)}, benchMessages)...)
			took := consume()
			if !s.isEmpty() {
				b.Fatalf("the stand-in has %+v", s.Stats())
			}
			return took
		}
	}
	leasedtest.Compare(b, benchMessages, onABacklog(s.receiveBare), onABacklog(func() time.Duration {
		s.config.QuietPeriod = 0
		return leasedtest.Consume(b, servicebus.Opener(s.config), benchMessages)
	}))
}

func (s *stream) receiveBare() time.Duration {
	began, ctx := time.Now(), s.t.Context()
	client, err := azservicebus.NewClientFromConnectionString(s.ConnectionString, nil)
	if err != nil {
		s.t.Fatal(err)
	}
	defer client.Close(ctx) //nolint:errcheck // the settlements are checked at the server
	receiver, err := client.NewReceiverForQueue(s.Queue, nil)
	if err != nil {
		s.t.Fatal(err)
	}
	var settlements errgroup.Group
	settlements.SetLimit(100)
	for left := benchMessages; left > 0; {
		batch, err := receiver.ReceiveMessages(ctx, min(left, 256), nil)
		if err != nil {
			s.t.Fatal(err)
		}
		for _, m := range batch {
			settlements.Go(func() error { return receiver.CompleteMessage(ctx, m, nil) })
		}
		left -= len(batch)
	}
	if err := settlements.Wait(); err != nil {
		s.t.Fatal(err)
	}
	return time.Since(began)
}
