package cli

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// heapHeadroom is how far the heap may grow between collections, within the percentages below.
	heapHeadroom              = 64 << 20
	leastPercent, mostPercent = 60, 400
)

// keepHeapHeadroom spaces out garbage collections until ctx ends. A busy daemon allocates fast and keeps little, so by
// default it would collect dozens of times a second. A large heap, which is mostly triggers and their state, is kept
// tighter than by default. If the user has set GOGC or GOMEMLIMIT, those decide.
func keepHeapHeadroom(ctx context.Context) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	const usualPercent = 100
	defer debug.SetGCPercent(usualPercent)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current := usualPercent; ; {
		select {
		case <-nextCollection():
		case <-ctx.Done():
			return
		}
		metrics.Read(live)
		percent := int(min(max(100*heapHeadroom/(live[0].Value.Uint64()+1), leastPercent), mostPercent))
		if slack := current / 20; percent > current+slack || percent < current-slack {
			current = percent // setting it stops the world, so small changes are passed over
			debug.SetGCPercent(percent)
		}
	}
}

// nextCollection returns a channel that is closed soon after the next garbage collection.
func nextCollection() <-chan struct{} {
	collected := make(chan struct{})
	runtime.AddCleanup(new(*byte), func(c chan struct{}) { close(c) }, collected)
	return collected
}
