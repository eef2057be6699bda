package readertest

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/producer"
)

// LargeBody is the size of the later bodies of [GrowingBodies].
const LargeBody = 256 << 10

// GrowingBodies returns tiny bodies, which teach a source to ask for many at a time, and then large ones that compress
// well. All are different.
func GrowingBodies(tiny, large int) (bodies []string) {
	for n := range tiny {
		bodies = append(bodies, fmt.Sprint(n))
	}
	for n := range large {
		bodies = append(bodies, fmt.Sprintf(`"%08d%s"`, n, strings.Repeat("x", LargeBody-10)))
	}
	return bodies
}

// ReadWithinBudget reads and acknowledges messages with a budget of 4 MiB, until it has had count different ones. It
// fails the test if a poll gives more than maxBytes, and returns the bodies in the order in which they first came.
func ReadWithinBudget(tb testing.TB, open producer.Opener, count, maxBytes int) (bodies []string) {
	tb.Helper()
	share := budget.New(4 << 20).Share()
	r := Open(tb, func(ctx context.Context) (producer.Source, error) { return open(budget.NewContext(ctx, share)) })
	ctx, cancel := context.WithTimeout(budget.NewContext(tb.Context(), share), Patience)
	defer cancel()
	seen := map[string]bool{}
	for len(bodies) < count {
		messages, err := r.Source.Poll(ctx)
		if err != nil {
			_, health := r.Backlog()
			tb.Fatalf("after %d of %d messages: %v; the stream's health is %v", len(bodies), count, err, health)
		}
		bytes := 0
		for _, m := range messages {
			bytes += len(m.Body)
			if !seen[m.ID] {
				seen[m.ID] = true
				bodies = append(bodies, string(m.Body))
			}
		}
		if bytes > maxBytes {
			tb.Fatalf("one poll gave %d messages with %d bytes, want at most %d", len(messages), bytes, maxBytes)
		}
		if bytes >= LargeBody {
			time.Sleep(10 * time.Millisecond) // A slow reader gives the source the chance to run ahead.
		}
		if _, acknowledges := r.Source.(producer.Producer); acknowledges {
			r.Settle(producer.Outcome{Acked: 1}, messages...)
		}
	}
	return bodies
}
