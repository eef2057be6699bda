package triggers

import (
	"context"
	"fmt"
	"runtime"
	"runtime/metrics"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/triggers/internal/calls"
)

const (
	// overloadedAt is how many goroutines for each processor must be waiting to run for any call to seem slow.
	overloadedAt = 16
	// stepShownFor is how long a step of the clock stays among the status's warnings.
	stepShownFor = 24 * time.Hour
)

// A watchdog makes a runner's periodic checks. It has the messages of a slow trigger parked, interrupts a call that
// lasts too long, and notices steps of the wall clock.
type watchdog struct {
	env      *environment
	registry *registry
	lastStep atomic.Pointer[clockStep] // nil until the clock has been stepped
}

type clockStep struct {
	warning string
	noticed time.Time
}

func (d *watchdog) run(ctx context.Context) {
	limits := calls.Limits{SlowAfter: d.env.config.ParkAfter, CallTimeout: d.env.config.CallTimeout}
	for retry.Sleep(ctx, limits.CheckPeriod()) == nil {
		d.checkClock()
		d.checkTriggers(limits)
	}
}

func (d *watchdog) checkTriggers(limits calls.Limits) {
	canPark := d.env.canPark()
	var busy []*instance
	for w := range d.registry.workers.all() {
		i := w.current()
		if i.isBusy() {
			busy = append(busy, i)
			continue
		}
		i.watch.NoteIdle()
		if !canPark {
			w.checkBlocking(false)
		}
	}
	// While the store is down or the process is overloaded, every trigger is slow, and parking would help none.
	if len(busy) == 0 || d.env.isSuspended() || isOverloaded() {
		return
	}
	for _, i := range busy {
		slow := i.watch.NoteBusy(&i.caller, limits)
		if !canPark {
			i.worker.checkBlocking(slow)
		} else if slow {
			i.worker.parkIfMessageWaits()
		}
	}
}

func isOverloaded() bool {
	sample := []metrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}
	metrics.Read(sample)
	runnable := sample[0].Value
	return runnable.Kind() == metrics.KindUint64 && runnable.Uint64() > uint64(overloadedAt*runtime.GOMAXPROCS(0))
}

// checkClock reports a step of the wall clock, if there has been one, and has the triggers adjust their timers.
func (d *watchdog) checkClock() {
	step := d.env.clock.Check()
	if step == 0 {
		return
	}
	direction := "forward"
	if step < 0 {
		direction = "back"
	}
	warning := fmt.Sprintf("the machine's clock was stepped %s by %v, and timers were adjusted; check its time service",
		direction, step.Abs().Round(100*time.Millisecond))
	d.env.config.Logger.Warn(warning)
	d.lastStep.Store(&clockStep{warning, time.Now()})
	for _, s := range d.registry.stateful() {
		s.shard.Wake()
	}
}

func (d *watchdog) warnings() []string {
	if step := d.lastStep.Load(); step != nil && time.Since(step.noticed) < stepShownFor {
		return []string{step.warning}
	}
	return nil
}
