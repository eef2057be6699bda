package triggers

import (
	"context"
	"fmt"
	"runtime"
	"runtime/metrics"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

const (
	// looksToPark is how often in a row a trigger must be found in a call for its messages to be parked.
	looksToPark = 8
	// quickCall is the length of a call below which parking a message would be little faster than handling it.
	quickCall = time.Millisecond
	// crowded is the number of goroutines for each processor that, when they wait to run, make any call seem slow.
	crowded = 16
)

// A watch is what the watchdog has seen of an instance. It counts looks rather than time, so that a process which was
// frozen, or a store that was down, makes no trigger seem slow.
type watch struct {
	busyLooks         int   // in a row, at any call
	firstCall, atCall int64 // the count of calls at the first and last of them
	// stuckFor is how long the present call has been seen to last, or zero.
	stuckFor atomic.Int64
}

// watch looks at the clock and the triggers periodically until ctx ends. It parks the messages of one that keeps them
// waiting, and interrupts a call that lasts too long.
func (r *Runner) watch(ctx context.Context) {
	period := max(min(r.config.ParkAfter, r.config.CallTimeout)/looksToPark, time.Millisecond)
	for retry.Sleep(ctx, period) == nil {
		r.checkClock()
		var suspects []*instance
		for _, w := range *r.workers.Load() {
			i := w.instance.Load()
			if i.isBusy() {
				suspects = append(suspects, i)
			} else if i.watch.busyLooks > 0 {
				i.watch.busyLooks = 0
				i.watch.stuckFor.Store(0)
			}
		}
		if len(suspects) > 0 && !r.suspended() && !isCrowded() {
			for _, i := range suspects {
				i.inspect(period)
			}
		}
	}
}

// isBusy reports that the instance is in a call, or that a message waits for it to be ready: for its state, or for the
// instance that it replaces.
func (i *instance) isBusy() bool {
	if i.calls.Load()%2 == 1 || i.keeper != nil && i.keeper.err() != nil {
		return true
	}
	s := i.worker.shift.Load()
	return s != nil && s.state.Load() == calling && (i.keeper == nil || !i.keeper.isBackedUp())
}

func isCrowded() bool {
	sample := []metrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}
	metrics.Read(sample)
	return sample[0].Value.Kind() == metrics.KindUint64 && sample[0].Value.Uint64() > uint64(crowded*runtime.GOMAXPROCS(0))
}

func (i *instance) inspect(period time.Duration) {
	w, seen, calls := i.worker, &i.watch, i.calls.Load()
	config := &w.runner.config
	if seen.busyLooks == 0 {
		seen.firstCall = calls
	}
	if seen.busyLooks == 0 || calls != seen.atCall || calls%2 == 0 {
		seen.stuckFor.Store(0)
	} else if time.Duration(seen.stuckFor.Add(int64(period))) >= config.CallTimeout {
		i.cancelCall(fmt.Errorf("the call took longer than %v", config.CallTimeout))
	}
	seen.atCall = calls
	seen.busyLooks++

	busyFor := time.Duration(seen.busyLooks) * period
	if busyFor < config.ParkAfter || w.runner.parking == nil {
		return
	}
	if time.Duration(calls-seen.firstCall)/2*quickCall > busyFor {
		seen.busyLooks, seen.firstCall = 1, calls
		return
	}
	s := w.shift.Load()
	if s == nil || s.state.Load() != calling {
		return
	}
	// With nothing held the subscription has ended, and only a new shift can notice that and rejoin.
	if received := s.sub.Received(); received.IsZero() || time.Since(received) >= config.ParkAfter {
		if w.relieve(s, fmt.Sprintf("it kept a message waiting for more than %v", config.ParkAfter)) {
			w.log().Warn("trigger is holding up its stream, so its messages are parked until it catches up")
		}
	}
}
