package cli

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// The heap may grow past its usual live size by heapHeadroom and growthPercent. A collection costs in proportion
	// to that size, so a fixed headroom would have each trigger slow every message.
	heapHeadroom, growthPercent = 64 << 20, 40
	// These bound its growth past what the last collection left.
	leastPercent, mostPercent = 30, 400
	// mostSwing is how much of a rise in the live size may be put down to messages in flight.
	mostSwing = 24 << 20
)

// keepHeapHeadroom spaces out garbage collections until ctx ends. A busy daemon allocates fast and keeps little, so by
// default it would collect dozens of times a second. A large heap, which is mostly triggers and their state, is kept
// tighter than by default. If the user has set GOGC or GOMEMLIMIT, those decide.
func keepHeapHeadroom(ctx context.Context) {
	if userPacesHeap() {
		return
	}
	const defaultPercent = 100
	defer debug.SetGCPercent(defaultPercent)
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current, pace := defaultPercent, new(heapPace); ; {
		select {
		case <-nextCollection():
		case <-ctx.Done():
			return
		}
		metrics.Read(live)
		percent := pace.percent(int64(live[0].Value.Uint64()))
		if slack := current / 20; percent > current+slack || percent < current-slack {
			current = percent // setting it stops the world, so small changes are passed over
			debug.SetGCPercent(percent)
		}
	}
}

// keepHeapTight has garbage collected often, until restore is called. It is for reading the configuration: the tree of
// a large file is the most that the process ever holds, and by default the heap would grow to twice that.
func keepHeapTight() (restore func()) {
	if userPacesHeap() {
		return func() {}
	}
	before := debug.SetGCPercent(leastPercent)
	return func() { debug.SetGCPercent(before) }
}

func userPacesHeap() bool { return os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" }

// A heapPace keeps the heap's goal steady while messages in flight make its live size swing. The highest goal decides
// how much memory the process holds, so any lower one would cost a collection and save nothing.
type heapPace struct{ usual int64 }

// percent takes the live size after each collection, and returns GOGC for the next.
func (p *heapPace) percent(live int64) int {
	if live > 2*p.usual { // the work has changed, as at the start, and the earlier sizes say nothing of it
		p.usual = live
	}
	p.usual = max(p.usual+(live-p.usual)/8, live-mostSwing)
	goal := p.usual + p.usual*growthPercent/100 + heapHeadroom
	return int(min(max(100*(goal-live)/(live+1), leastPercent), mostPercent))
}

// nextCollection returns a channel that is closed soon after the next garbage collection.
func nextCollection() <-chan struct{} {
	collected := make(chan struct{})
	runtime.AddCleanup(new(*byte), func(c chan struct{}) { close(c) }, collected)
	return collected
}
