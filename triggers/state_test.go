package triggers_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/burst"
)

// A tally counts the messages with each body, and fires "body×count" a minute after the last of them.
type tally struct {
	options      triggers.StateOptions
	afterCatchUp bool
	sabotage     func(*triggers.Call) error
}

func (t *tally) StateOptions() triggers.StateOptions { return t.options }

func (t *tally) Handle(_ context.Context, call *triggers.Call) error {
	key := string(call.Message.Body)
	state, _ := call.Load(key)
	call.Save(key, triggers.State{
		Value: append(state.Value, '|'), Timer: call.Now().Add(time.Minute), AfterCatchUp: t.afterCatchUp,
	})
	return t.finish(call)
}

func (t *tally) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	state, _ := call.Load(timer.Key)
	call.Fire(triggers.Event{Data: fmt.Appendf(nil, `"%s×%d"`, timer.Key, len(state.Value))})
	call.Delete(timer.Key)
	return t.finish(call)
}

func (t *tally) finish(call *triggers.Call) error {
	if t.sabotage == nil {
		return nil
	}
	return t.sabotage(call)
}

func withTally(t *testing.T, steps func(*rig, *tally)) {
	t.Helper()
	onVirtualTime(t, func(r *rig) {
		trigger := &tally{}
		r.stream.Triggers = map[string]triggers.Trigger{"tally": trigger}
		steps(r, trigger)
	})
}

func (r *rig) redeliver(id, body string) {
	r.Helper()
	r.check(r.queue.Publish(r.Context(), &producer.Message{ID: id, Body: []byte(body)}))
}

func TestStateAndTimersSurviveRestartsAndIgnoreRedeliveries(t *testing.T) {
	withTally(t, func(r *rig, _ *tally) {
		r.publish("7", "7", "8")
		r.redeliver("1", "7")
		r.check(r.drain())
		r.wantEvents()
		r.wantUnsettled(0)

		r.redeliver("2", "7")
		r.publish("7")
		r.check(r.drain())
		time.Sleep(time.Hour)
		r.check(r.drain())
		r.wantEvents(`tally timer "7×3"`, `tally timer "8×1"`)
		if key := string(r.store.Events()[0].Key); key != "8" {
			r.Errorf("the first event has key %q", key)
		}

		r.redeliver("3", "8")
		r.check(r.drain())
		time.Sleep(time.Hour)
		r.check(r.drain())
		r.wantEvents(`tally timer "7×3"`, `tally timer "8×1"`)
	})
}

func TestMessageIsAcknowledgedOnlyOnceItsStateIsStored(t *testing.T) {
	withTally(t, func(r *rig, _ *tally) {
		runner, stop := r.start()
		synctest.Wait()
		r.store.SetDown(true)
		r.publish("7")
		r.redeliver("1", "7")
		time.Sleep(10 * time.Minute)
		r.wantUnsettled(2)
		r.store.SetDown(false)
		time.Sleep(10 * time.Second)
		r.wantUnsettled(0)
		r.wantEvents(`tally timer "7×1"`)
		r.check(runner.Status().Err())
		r.check(stop())
	})
}

func TestStateThatCannotBeRestoredIsRetriedAndEndsADrain(t *testing.T) {
	withTally(t, func(r *rig, _ *tally) {
		r.config.Store = struct {
			persist.Appender
			persist.StateReader
		}{r.store, r.store}
		r.store.SetDown(true)
		r.wantError(r.drain(), `trigger "tally": the store is down`)

		r.publish("7")
		runner, stop := r.start()
		time.Sleep(time.Minute)
		r.wantError(runner.Status().Err(), "the store is down")
		r.store.SetDown(false)
		time.Sleep(2 * time.Minute)
		r.wantEvents(`tally timer "7×1"`)
		r.check(stop())
	})
}

func TestFailedCallLeavesNoTraceAndHoldsUpNoOtherTimer(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		healed, calls := time.Now().Add(62*time.Second), 0
		trigger.sabotage = func(call *triggers.Call) error {
			calls++
			if calls == 2 {
				panic("boom")
			}
			if fired := call.Fired(); len(fired) > 0 && fired[0].Data[1] == '7' && time.Now().Before(healed) {
				return errBoom
			}
			return nil
		}
		r.publish("7", "7", "8")
		_, stop := r.start()
		time.Sleep(61500 * time.Millisecond)
		r.wantEvents(`tally timer "8×1"`)
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantEvents(`tally timer "7×2"`, `tally timer "8×1"`)
	})
}

func TestKeyLimitMakesDeadLettersAndEvictsNothing(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		trigger.options.MaxKeys = 2
		r.publish("7", "8", "9", "7")
		runner, stop := r.start()
		synctest.Wait()
		if state := slices.Collect(runner.Triggers())[0]; state.Keys != 2 || state.MaxKeys != 2 {
			r.Errorf("status is %+v", state)
		}
		time.Sleep(2 * time.Minute)
		r.check(stop())
		r.wantEvents(`tally timer "7×2"`, `tally timer "8×1"`)
		dead := r.store.DeadLetters()
		if len(dead) != 1 || string(dead[0].Body) != "9" || !strings.Contains(dead[0].Reason, "limit of 2 keys") {
			r.Errorf("dead letters are %+v", dead)
		}
	})
}

func TestStateOfAnotherVersionIsDiscarded(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		r.publish("7")
		r.check(r.drain())
		trigger.options.Version = "2"
		r.publish("8")
		r.check(r.drain())
		time.Sleep(time.Hour)
		r.check(r.drain())
		r.wantEvents(`tally timer "8×1"`)
	})
}

func TestTimerAfterCatchUpWaitsWhileTheStreamIsDownOrBehind(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		trigger.afterCatchUp = true
		r.publish("7", "8")
		r.check(r.drain())

		// The stream is down for an hour, and then a slow backlog brings news of one key.
		back := time.Now().Add(time.Hour)
		r.stream.Open = func(ctx context.Context) (producer.Source, error) {
			if time.Now().Before(back) {
				return nil, errBoom
			}
			return r.queue.Open(ctx)
		}
		trigger.sabotage = func(*triggers.Call) error {
			time.Sleep(time.Second)
			return nil
		}
		r.publish(append(slices.Repeat([]string{"0"}, 20), "7")...)
		_, stop := r.start()
		time.Sleep(time.Hour + 19*time.Second)
		r.wantEvents()
		time.Sleep(20 * time.Second)
		r.wantEvents(`tally timer "8×1"`)
		time.Sleep(2 * time.Minute)
		r.wantEvents(`tally timer "0×20"`, `tally timer "7×2"`, `tally timer "8×1"`)
		r.check(stop())
	})
}

func TestStateChangedByAnotherProcessIsRestoredRatherThanOverwritten(t *testing.T) {
	withTally(t, func(r *rig, _ *tally) {
		_, stop := r.start()
		synctest.Wait()

		other := *r
		other.config.Streams, other.queue = nil, memory.NewQueue(memory.Options{})
		other.stream.Open = other.queue.Open
		other.redeliver("elsewhere", "7")
		r.check(other.drain())

		r.publish("7")
		time.Sleep(2 * time.Minute)
		r.check(stop())
		r.wantEvents(`tally timer "7×2"`)
	})
}

func TestStateNeedsATimedTriggerAndAStoreThatKeepsIt(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		r.stream.Triggers["tally"] = triggers.Func(trigger.Handle)
		r.publish("7", "8")
		r.wantError(r.drain(), "must implement triggers.Timed")

		_, err := triggers.NewRunner(triggers.Config{
			Store: struct{ persist.Appender }{r.store}, Clocks: map[string]triggers.Timed{"clock": trigger},
		})
		r.wantError(err, "not a persist.StateReader")
	})
}

// lateState makes one trigger's state come after the stream's first poll.
type lateState struct {
	*memstore.Store
	trigger string
}

func (s lateState) LoadState(ctx context.Context, trigger string, after int64) ([]persist.StateSegment, error) {
	if trigger == s.trigger {
		time.Sleep(2 * time.Millisecond)
	}
	return s.Store.LoadState(ctx, trigger, after)
}

func TestOldMessageIDsAreForgottenOnlyAfterAWholeGeneration(t *testing.T) {
	for _, late := range []string{"neither", "tally", "sibling"} {
		t.Run(late+" is restored late", func(t *testing.T) { testGenerations(t, late) })
	}
}

func testGenerations(t *testing.T, late string) {
	t.Helper()
	withTally(t, func(r *rig, trigger *tally) {
		r.config.Store, r.config.Broker.CohortGrace = lateState{r.store, late}, time.Millisecond
		if late == "sibling" {
			r.stream.Triggers[late] = &tally{}
		}
		triggers.ShortenGenerations(r.T, 100)
		firstApplied := 0
		trigger.sabotage = func(call *triggers.Call) error {
			if call.Message != nil && call.Message.ID == "first" {
				firstApplied++
			}
			return nil
		}
		next := 0
		redeliverAfter := func(others int) {
			for range others / 10 { // in short runs, whose counts must add up
				for range 10 {
					next++
					r.redeliver(fmt.Sprint(next, "x"), "0")
				}
				r.check(r.drain())
			}
			r.redeliver("first", "7")
			r.check(r.drain())
		}
		for range 5 {
			redeliverAfter(90)
		}
		if firstApplied != 1 {
			r.Fatalf("a message that kept coming back was applied %d times", firstApplied)
		}
		redeliverAfter(250)
		if firstApplied != 2 {
			r.Error("the record of applied messages grows without bound")
		}
	})
}

func TestMessageThatCountsAsNewLosesNoEventToItsEarlierOne(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		for _, key := range []string{"", `"changed"`} { // a changed key discards the record of applied messages
			batch, err := burst.NewBatch(burst.BatchConfig{Messages: burst.Messages{Key: key}, Size: 2, MaxWait: time.Hour})
			r.check(err)
			r.stream.Triggers = map[string]triggers.Trigger{"batch": batch}
			r.publish(fmt.Sprint(len(key)))
			r.redeliver("again", "7")
			r.check(r.drain())
		}
		r.wantEvents(`batch again {"count":2,"items":[0,7]}`, `batch again {"count":2,"items":[9,7]}`)
	})
}
