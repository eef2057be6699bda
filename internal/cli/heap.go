package cli

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// heapHeadroom is how far the heap may grow between collections, within the percentages below.
	heapHeadroom              = 96 << 20
	leastPercent, mostPercent = 75, 400
	headroomPeriod            = 250 * time.Millisecond
)

// keepHeapHeadroom spaces out garbage collections until ctx ends. A busy daemon allocates fast and keeps little, so by
// default it would collect dozens of times a second. A large heap, which is mostly triggers and their state, is kept a
// little tighter than by default. If the user has set GOGC or GOMEMLIMIT, those decide.
func keepHeapHeadroom(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	const usualPercent = 100
	defer debug.SetGCPercent(usualPercent)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current := usualPercent; retry.Sleep(ctx, headroomPeriod) == nil; {
		metrics.Read(live)
		percent := int(min(max(100*heapHeadroom/(live[0].Value.Uint64()+1), leastPercent), mostPercent))
		if percent > current+20 || percent < current-20 || percent == leastPercent && current != leastPercent {
			current = percent // setting it stops the world, so small changes are passed over
			debug.SetGCPercent(percent)
		}
	}
}
