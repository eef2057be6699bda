package triggers_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
)

const (
	smallBudget = 4 << 20
	largeBytes  = 64 << 10
)

var largeBody = `"` + strings.Repeat("x", largeBytes-2) + `"`

func publishLarge(r *rig, queue *memory.Queue, count int) {
	r.Helper()
	body := []byte(largeBody)
	for range count {
		r.check(queue.Publish(r.Context(), &producer.Message{Body: body}))
	}
}

func TestStreamsShareOneBudgetAndAStuckOneStarvesNoOther(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Budget = budget.New(smallBudget)
		r.config.Broker.AdvanceTimeout = time.Hour
		r.config.Streams = map[string]triggers.Stream{}
		unstuck := make(chan struct{})
		for n := range 10 {
			queue := memory.NewQueue(memory.Options{})
			publishLarge(r, queue, 200)
			r.config.Streams[fmt.Sprint("stuck", n)] = triggers.Stream{
				Format: triggers.Bytes, Triggers: map[string]triggers.Trigger{fmt.Sprint("t", n): unreachable{}},
				Open: func(ctx context.Context) (producer.Source, error) {
					source, err := queue.Open(ctx)
					return waitingAdvance{source.(producer.Producer), unstuck}, err
				},
			}
		}
		runner, stop := r.start()
		time.Sleep(time.Second)
		outstanding := 0
		for _, stream := range runner.Status().Streams {
			outstanding += stream.OutstandingBytes
		}
		if outstanding > smallBudget || outstanding < smallBudget/4 {
			r.Errorf("%d bytes are outstanding, with a budget of %d", outstanding, smallBudget)
		}

		publishLarge(r, r.queue, 50)
		time.Sleep(time.Second)
		r.wantUnsettled(0)
		close(unstuck)
		r.check(stop())
		if held := r.config.Budget.Held(); held != 0 {
			r.Errorf("%d bytes are held after the stop", held)
		}
	})
}

type waitingAdvance struct {
	producer.Producer
	proceed <-chan struct{}
}

func (w waitingAdvance) Advance(ctx context.Context, batch []producer.Settled) error {
	<-w.proceed
	return w.Producer.Advance(ctx, batch)
}

func TestResultsOfManyTriggersWaitWithinOneBudget(t *testing.T) {
	const count, messages = 200, 3
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		r.config.Budget = budget.New(smallBudget)
		r.stream.Format, r.stream.Triggers = triggers.Bytes, map[string]triggers.Trigger{}
		var calls atomic.Int64
		for n := range count {
			r.stream.Triggers[fmt.Sprint(n)] = as(func(ctx context.Context, call *triggers.Call) error {
				calls.Add(1)
				return echo(ctx, call)
			})
		}
		runner, stop := r.start()
		synctest.Wait()
		r.store.SetDown(true)
		publishLarge(r, r.queue, messages)
		time.Sleep(time.Minute)
		if made := calls.Load() * largeBytes; made > smallBudget || made == 0 {
			r.Errorf("%d bytes of events wait for the store, with a budget of %d", made, smallBudget)
		}

		r.store.SetDown(false)
		time.Sleep(time.Minute)
		r.wantUnsettled(0)
		for status := range runner.Triggers() {
			if status.Fired != messages || status.Phase != triggers.Live {
				r.Fatalf("the status is %+v", status)
			}
		}
		r.check(stop())
	})
}

func TestTriggersThatHangOnLargeMessagesLeaveRoomForTheOthers(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Budget = budget.New(largeBytes)
		released := make(chan struct{})
		for n := range 4 {
			r.stream.Triggers[fmt.Sprint("hung", n)] = triggers.Func(func(context.Context, *triggers.Call) error {
				<-released
				return nil
			})
		}
		_, stop := r.start()
		publishLarge(r, r.queue, 3)
		time.Sleep(10 * time.Second)
		r.wantFired("echo", largeBody, largeBody, largeBody)
		r.wantUnsettled(0)
		close(released)
		r.check(stop())
	})
}

func TestTriggersCatchUpWithinOneBudget(t *testing.T) {
	const count, messages = 20, 8
	withRealStore(t, func(r retryRig) {
		r.config.Budget = budget.New(smallBudget)
		r.stream.Format, r.stream.Triggers = triggers.Bytes, map[string]triggers.Trigger{}
		var calls, overruns atomic.Int64
		for n := range count {
			r.stream.Triggers[fmt.Sprint(n)] = triggers.Func(func(context.Context, *triggers.Call) error {
				time.Sleep(10 * time.Millisecond)
				calls.Add(1)
				return nil
			})
		}
		var unhandled atomic.Int64
		r.config.Store = watchedPages{r.store, func(rows int) {
			if (unhandled.Add(int64(rows))-calls.Load())*largeBytes > smallBudget {
				overruns.Add(1)
			}
		}}
		runner, stop := r.start()
		for name := range r.stream.Triggers {
			r.check(runner.Pause(r.Context(), name))
		}
		publishLarge(r.rig, r.queue, messages)
		time.Sleep(time.Second)
		r.wantUnsettled(0)
		for name := range r.stream.Triggers {
			r.check(runner.Resume(r.Context(), name))
		}
		time.Sleep(10 * time.Second)
		r.check(stop())
		if calls.Load() != count*messages || overruns.Load() > 0 {
			r.Errorf("there were %d calls, and %d pages over the budget", calls.Load(), overruns.Load())
		}
	})
}

type watchedPages struct {
	persist.Store
	onPage func(rows int)
}

func (s watchedPages) Parked(ctx context.Context, q persist.Query) ([]persist.Parked, error) {
	page, err := s.Store.Parked(ctx, q)
	s.onPage(len(page))
	return page, err
}

func TestQueuesOfTheFastPathKeepWithinTheBudget(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Budget = budget.New(smallBudget)
		r.config.ParkAfter = time.Hour
		r.openAs(func(p producer.Producer) producer.Source { return fastSource{p} })
		var polled atomic.Int64
		r.config.OnReceive = func(_ string, batch []*producer.Message) { polled.Add(int64(len(batch))) }
		released := make(chan struct{})
		r.stream.Triggers["echo"] = triggers.Func(func(context.Context, *triggers.Call) error {
			<-released
			return nil
		})
		publishLarge(r, r.queue, 300)
		_, stop := r.start()
		time.Sleep(time.Second)
		if bytes := polled.Load() * largeBytes; bytes > smallBudget {
			r.Errorf("%d bytes were polled, with a budget of %d", bytes, smallBudget)
		}
		close(released)
		time.Sleep(time.Second)
		r.check(stop())
		if polled.Load() != 300 {
			r.Errorf("%d messages were polled in the end", polled.Load())
		}
	})
}
