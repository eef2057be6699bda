package triggers_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers"
)

// A laggingStore takes its time over each append, and can be told to refuse the next that has state.
type laggingStore struct {
	*memstore.Store
	lag      time.Duration
	conflict atomic.Bool
}

func (r *rig) lagStore(lag time.Duration) *laggingStore {
	store := &laggingStore{Store: r.store, lag: lag}
	r.config.Store = store
	return store
}

func (s *laggingStore) Append(ctx context.Context, batch persist.Batch) error {
	if err := retry.Sleep(ctx, s.lag); err != nil {
		return err
	}
	if len(batch.States) > 0 && s.conflict.Swap(false) {
		return persist.ErrStateConflict
	}
	return s.Store.Append(ctx, batch)
}

func withState(f triggers.Func) triggers.Trigger {
	return timedFunc{func(ctx context.Context, call *triggers.Call) error {
		call.Save("last", triggers.State{Value: call.Message.Body})
		return f(ctx, call)
	}, &tally{}}
}

// publishApart leaves a moment after each message.
func (r *rig) publishApart(bodies ...string) {
	r.Helper()
	for _, body := range bodies {
		r.publish(body)
		time.Sleep(10 * time.Millisecond)
	}
}

func (r *rig) replace(runner *triggers.Runner, trigger triggers.Trigger) {
	r.Helper()
	r.check(runner.Apply(triggers.Change{Name: "t", Stream: "s", Trigger: trigger}))
}

func TestTriggerThatIsReplacedEarlyInAStuckCallGoesOn(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		release := make(chan struct{})
		r.stream.Triggers["t"] = as(func(context.Context, *triggers.Call) error { <-release; return nil })
		runner, stop := r.start()
		defer func() { close(release); r.check(stop()) }()
		r.publishApart("0", "1")
		r.replace(runner, as(echo))
		time.Sleep(10 * time.Second)
		r.wantFired("t", "0", "1")
		r.wantUnsettled(0)
	})
}

func TestTriggerThatIsPausedBeforeItHasItsStateHoldsUpNobody(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.lagStore(100 * time.Millisecond)
		r.stream.Triggers["t"] = withState(echo)
		runner, stop := r.start()
		defer func() { r.check(stop()) }()
		r.publishApart("0")
		r.replace(runner, withState(echo))
		r.publishApart("1")
		r.check(runner.Pause(r.Context(), "t"))
		time.Sleep(10 * time.Second)
		r.wantUnsettled(0)
		r.check(runner.Resume(r.Context(), "t"))
		time.Sleep(10 * time.Second)
		r.wantFired("t", "0", "1")
	})
}

func TestCallsDoNotOverlapAcrossAReplacement(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		var inside atomic.Int32
		slow := as(func(ctx context.Context, call *triggers.Call) error {
			if inside.Add(1) > 1 {
				r.Error("two calls overlap")
			}
			defer inside.Add(-1)
			time.Sleep(100 * time.Millisecond)
			return echo(ctx, call)
		})
		r.stream.Triggers["t"] = slow
		runner, stop := r.start()
		r.check(runner.Pause(r.Context(), "t"))
		r.publishApart("0", "1")
		r.check(runner.Resume(r.Context(), "t"))
		time.Sleep(10 * time.Millisecond)
		r.replace(runner, slow)
		r.replace(runner, slow)
		time.Sleep(time.Second)
		r.check(stop())
		r.wantFired("t", "0", "1")
	})
}

func TestEventsStayInOrderWhenATriggerGivesUpItsState(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.lagStore(100 * time.Millisecond)
		r.stream.Triggers["t"] = withState(echo)
		runner, stop := r.start()
		r.publishApart("0", "1")
		r.replace(runner, echo)
		r.publishApart("2")
		r.check(stop())
		r.wantFired("t", "0", "1", "2")
	})
}

func TestParkedMessageDoesNotOvertakeStateThatACrashLoses(t *testing.T) {
	for crashAfter := 50 * time.Millisecond; crashAfter < 500*time.Millisecond; crashAfter += 100 * time.Millisecond {
		onVirtualTime(t, func(r *rig) {
			r.lagStore(100 * time.Millisecond)
			r.stream.Triggers = map[string]triggers.Trigger{"t": withState(echo)}
			runner, stop := r.start()
			r.publishApart("0", "1")
			r.check(runner.Pause(r.Context(), "t"))
			r.publishApart("2")
			time.Sleep(crashAfter)
			runner.Abort()
			_ = stop() // it may have left work

			runner, stop = r.start()
			time.Sleep(time.Minute)
			r.check(runner.Resume(r.Context(), "t"))
			time.Sleep(time.Minute)
			r.check(stop())
			r.wantFired("t", "0", "1", "2")
		})
	}
}

func TestMessageDoesNotOvertakeThoseOfARefusedCommit(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		store := r.lagStore(100 * time.Millisecond)
		var last []string // what each call for "1" found in the state
		r.stream.Triggers = map[string]triggers.Trigger{"t": timedFunc{func(_ context.Context, call *triggers.Call) error {
			state, _ := call.Load("last")
			if string(call.Message.Body) == "1" {
				last = append(last, string(state.Value))
				time.Sleep(time.Second)
			}
			call.Save("last", triggers.State{Value: call.Message.Body})
			return nil
		}, &tally{}}}
		_, stop := r.start()
		time.Sleep(time.Second)
		store.conflict.Store(true)
		r.publishApart("0", "1")
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantUnsettled(0)
		if len(last) < 2 || last[len(last)-1] != "0" {
			r.Errorf("the calls for the second message found %q, want the first message each time", last)
		}
	})
}

func TestStuckTriggerThatLostItsPlaceRejoins(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		release := make(chan struct{})
		r.config.Broker.AckTimeout = time.Second
		r.stream.Triggers["t"] = as(func(context.Context, *triggers.Call) error { <-release; return nil })
		_, stop := r.start()
		defer func() { close(release); r.check(stop()) }()
		r.publishApart("0", "1")
		time.Sleep(time.Minute)
		r.wantUnsettled(0)
		r.wantParked("t", 2)
	})
}

// A stuckStarter does not return from its start until it is released.
type stuckStarter struct {
	tally
	release chan struct{}
}

func (s *stuckStarter) Start(context.Context, *triggers.Call) error {
	<-s.release
	return nil
}

func TestTriggerThatIsStuckInItsStartCanBeReplaced(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		stuck := &stuckStarter{release: make(chan struct{})}
		r.stream.Triggers["t"] = stuck
		runner, stop := r.start()
		defer func() { close(stuck.release); r.check(stop()) }()
		r.publishApart("0")
		time.Sleep(time.Minute)
		r.replace(runner, as(echo))
		time.Sleep(time.Minute)
		r.wantFired("t", "0")
	})
}

func TestTriggerThatIsRemovedAndPutBackAtOnceGetsItsParkedMessagesFirst(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["t"] = crashOn("0")
		runner, stop := r.start()
		r.publishApart("0", "1")
		r.check(runner.Apply(triggers.Change{Name: "t"}))
		time.Sleep(10 * time.Millisecond)
		r.replace(runner, echo)
		r.publishApart("2")
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantFired("t", "0", "1", "2")
	})
}

func TestTriggerThatChangesKindWhileItCatchesUpFiresOnceForEachMessage(t *testing.T) {
	slow := triggers.Func(func(ctx context.Context, call *triggers.Call) error {
		time.Sleep(100 * time.Millisecond)
		return echo(ctx, call)
	})
	for _, kinds := range [][2]triggers.Trigger{{withState(slow), slow}, {slow, withState(slow)}} {
		onVirtualTime(t, func(r *rig) {
			r.stream.Triggers["t"] = kinds[0]
			runner, stop := r.start()
			defer func() { r.check(stop()) }()
			r.check(runner.Pause(r.Context(), "t"))
			r.publishApart(numbers(0, 5)...)
			r.check(runner.Resume(r.Context(), "t"))
			time.Sleep(250 * time.Millisecond)
			r.replace(runner, kinds[1])
			time.Sleep(time.Minute)
			r.wantFired("t", numbers(0, 5)...)
		})
	}
}

func TestStalledTriggerThatChangesKindFiresOnceForItsMessage(t *testing.T) {
	for _, wasParked := range []bool{false, true} {
		for _, returnsAfter := range []time.Duration{time.Second, time.Minute} { // the successor waits for only the first
			onVirtualTime(t, func(r *rig) {
				release := make(chan struct{})
				r.stream.Triggers["t"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
					<-release
					return echo(ctx, call)
				})
				runner, stop := r.start()
				defer func() { r.check(stop()) }()
				if wasParked {
					r.check(runner.Pause(r.Context(), "t"))
				}
				r.publishApart("0")
				r.check(runner.Resume(r.Context(), "t"))
				time.Sleep(5 * time.Second)
				r.wantParked("t", 1)
				r.replace(runner, withState(echo))
				time.Sleep(returnsAfter)
				close(release)
				time.Sleep(time.Minute)
				r.wantFired("t", "0")
			})
		}
	}
}

func TestSlowTriggerThatChangesKindDoesNotFireAgainForTheParkedCopy(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["t"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			return errors.Join(retry.Sleep(ctx, 3*time.Second), echo(ctx, call))
		})
		runner, stop := r.start()
		defer func() { r.check(stop()) }()
		r.publish("0", "1")
		time.Sleep(4 * time.Second)
		r.replace(runner, withState(echo))
		time.Sleep(time.Minute)
		r.wantFired("t", "0", "1")
		r.wantParked("t", 0)
	})
}

func TestResultThatAReplacementDropsIsNotReported(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		var reports atomic.Int64
		r.config.OnHandling = func(h triggers.Handling) { reports.Add(int64(h.Events)) }
		slow := withState(func(ctx context.Context, call *triggers.Call) error {
			time.Sleep(100 * time.Millisecond)
			return echo(ctx, call)
		})
		r.stream.Triggers = map[string]triggers.Trigger{"t": slow}
		runner, stop := r.start()
		r.publish("7")
		time.Sleep(50 * time.Millisecond)
		r.replace(runner, withState(echo))
		time.Sleep(time.Second)
		r.wantEvents("t 1 7")
		if got := reports.Load(); got != 1 {
			r.Errorf("%d events were reported, and one was stored", got)
		}
		r.check(stop())
	})
}

// A slowStarter takes a second to start.
type slowStarter struct{ tally }

func (*slowStarter) Start(context.Context, *triggers.Call) error {
	time.Sleep(time.Second)
	return nil
}

func TestDrainWaitsForTheTimersOfAReplacement(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		r.publish("7")
		r.check(r.drain())
		time.Sleep(time.Hour)

		trigger.sabotage = func(*triggers.Call) error {
			time.Sleep(time.Second)
			return nil
		}
		runner := r.runner()
		drained := make(chan error)
		go func() { drained <- runner.Drain(r.Context()) }()
		time.Sleep(time.Second / 2)
		r.check(runner.Apply(triggers.Change{Name: "tally", Stream: "s", Trigger: new(slowStarter)}))
		r.check(<-drained)
		r.wantEvents(`tally timer "7×1"`)
	})
}
