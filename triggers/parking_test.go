package triggers_test

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// numbers returns the numbers from first up to, but not including, end.
func numbers(first, end int) (all []string) {
	for n := first; n < end; n++ {
		all = append(all, strconv.Itoa(n))
	}
	return all
}

// wantFired checks the data of a trigger's events, in the order of storing.
func (r *rig) wantFired(trigger string, want ...string) {
	r.Helper()
	synctest.Wait()
	var got []string
	for _, e := range r.store.Events() {
		if e.Trigger == trigger {
			got = append(got, string(e.Data))
		}
	}
	if diff := cmp.Diff(want, got); diff != "" {
		r.Fatalf("events of %s (-want +got):\n%s", trigger, diff)
	}
}

func (r *rig) wantParked(trigger string, want int64) {
	r.Helper()
	synctest.Wait()
	counts, err := r.store.CountParked(r.Context())
	r.check(err)
	if counts[trigger] != want {
		r.Fatalf("%d messages are parked for %s, want %d", counts[trigger], trigger, want)
	}
}

func (r *rig) wantPhase(runner *triggers.Runner, trigger string, want triggers.Phase, reason string) {
	r.Helper()
	synctest.Wait()
	if got, _ := runner.Trigger(trigger); got.Phase != want || !strings.Contains(got.Reason, reason) {
		r.Fatalf("the status is %+v, want phase %v with %q", got, want, reason)
	}
}

// countDeliveries has the rig count what it polls, so that a test can tell that nothing was redelivered.
func (r *rig) countDeliveries() (want func(int)) {
	polled := 0
	r.config.Broker.OnPoll = func(poll broker.Poll) { polled += poll.Messages }
	return func(want int) {
		r.Helper()
		synctest.Wait()
		if polled != want {
			r.Fatalf("there were %d deliveries, want %d", polled, want)
		}
	}
}

// eachKind runs steps with a function as a trigger that has no state, and as one that has.
func eachKind(t *testing.T, steps func(r *rig, as func(triggers.Func) triggers.Trigger)) {
	t.Helper()
	for name, as := range map[string]func(triggers.Func) triggers.Trigger{
		"stateless": func(f triggers.Func) triggers.Trigger { return f },
		"stateful": func(f triggers.Func) triggers.Trigger {
			return timedFunc{func(ctx context.Context, call *triggers.Call) error {
				call.Save("last", triggers.State{Value: call.Message.Body})
				return f(ctx, call)
			}, &tally{}}
		},
	} {
		t.Run(name, func(t *testing.T) { onVirtualTime(t, func(r *rig) { steps(r, as) }) })
	}
}

// trickle publishes the numbers, one every few milliseconds, until wait returns.
func (r *rig) trickle(first, end int) (wait func()) {
	var publisher sync.WaitGroup
	publisher.Go(func() {
		for _, body := range numbers(first, end) {
			_ = r.queue.Publish(r.Context(), &producer.Message{Body: []byte(body)}) // a loss would show in the events
			time.Sleep(5 * time.Millisecond)
		}
	})
	return publisher.Wait
}

func TestPausedTriggerGetsEveryMessageInOrderAcrossARestart(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		r.stream.Triggers["t"] = as(func(ctx context.Context, call *triggers.Call) error {
			time.Sleep(time.Millisecond)
			return echo(ctx, call)
		})
		wantDeliveries := r.countDeliveries()
		runner, stop := r.start()
		r.publish("0")
		time.Sleep(time.Second)
		r.check(runner.Pause(r.Context(), "t"))
		r.publish(numbers(1, 1500)...)
		time.Sleep(time.Hour)
		r.wantUnsettled(0)
		r.wantFired("echo", numbers(0, 1500)...)
		r.wantPhase(runner, "t", triggers.Held, "paused")
		r.check(stop())

		r.publish(numbers(1500, 2500)...)
		r.check(r.drain())
		r.wantParked("t", 2499)
		r.wantFired("t", "0")

		runner, stop = r.start()
		wait := r.trickle(2500, 4000)
		time.Sleep(time.Second)
		r.check(runner.Resume(r.Context(), "t"))
		time.Sleep(6 * time.Second)
		r.wantPhase(runner, "t", triggers.Live, "") // while messages are still coming
		wait()
		r.check(stop())
		r.wantFired("t", numbers(0, 4000)...)
		r.wantParked("t", 0)
		wantDeliveries(4000)
	})
}

func TestStuckOrSlowTriggerHoldsUpNobodyAndMissesNothing(t *testing.T) {
	for name, delay := range map[string]func(body string) time.Duration{
		"stuck": func(body string) time.Duration { return map[string]time.Duration{"5": 50 * time.Second}[body] },
		// No call may end at the very instant of a watchdog's look, which would then sometimes find the trigger idle.
		"slow": func(string) time.Duration { return 47 * time.Millisecond },
	} {
		t.Run(name, func(t *testing.T) {
			eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
				r.stream.Triggers["t"] = as(func(ctx context.Context, call *triggers.Call) error {
					time.Sleep(delay(string(call.Message.Body)))
					return echo(ctx, call)
				})
				wantDeliveries := r.countDeliveries()
				r.publish(numbers(0, 2000)...)
				runner, stop := r.start()
				time.Sleep(time.Second + 25*time.Millisecond) // in the middle of a call
				lanes := runner.Lanes("s", 1)
				if len(lanes) != 1 || !slices.Equal(lanes[0].Holders, []broker.Holder{{ID: "t", Stage: broker.Handling}}) {
					r.Errorf("the lanes are %+v", lanes)
				}
				time.Sleep(2 * time.Second)
				r.wantUnsettled(0)
				r.wantFired("echo", numbers(0, 2000)...)

				time.Sleep(5 * time.Minute)
				r.wantPhase(runner, "t", triggers.Live, "")
				r.check(stop())
				r.wantFired("t", numbers(0, 2000)...)
				wantDeliveries(2000)
			})
		})
	}
}

func TestStuckTimerHasItsTriggersMessagesParked(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		release := make(chan struct{})
		r.stream.Triggers["t"] = alarm{1, succeed, func(context.Context) error { <-release; return nil }}
		runner, stop := r.start()
		synctest.Wait()
		r.publish("7", "8")
		time.Sleep(time.Hour)
		r.wantUnsettled(0)
		r.wantPhase(runner, "t", triggers.Stuck, "has not returned")
		close(release)
		time.Sleep(time.Second)
		r.wantFired("t", "7", "8")
		r.check(stop())
	})
}

func crashOn(poisons ...string) triggers.Func {
	return func(ctx context.Context, call *triggers.Call) error {
		err := echo(ctx, call)
		if slices.Contains(poisons, string(call.Message.Body)) {
			panic("boom")
		}
		return err
	}
}

func TestMessageThatKeepsCrashingBecomesADeadLetterAndAHealthyRunClearsTheCount(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		r.stream.Triggers["t"] = as(crashOn("1", "102"))
		wantDeliveries := r.countDeliveries()
		r.publish(numbers(0, 104)...)
		runner, stop := r.start()
		r.wantPhase(runner, "t", triggers.Restarting, "boom")
		r.wantUnsettled(0)
		time.Sleep(10 * time.Second)
		r.wantPhase(runner, "t", triggers.Live, "")
		r.wantFired("t", slices.Concat([]string{"0"}, numbers(2, 102), []string{"103"})...)
		dead := r.store.DeadLetters()
		if len(dead) != 2 || string(dead[1].Body) != "102" || !strings.Contains(dead[1].Reason, "3 attempts: panic: boom") {
			r.Errorf("dead letters are %+v", dead)
		}
		if status, _ := runner.Trigger("t"); status.Crashes != 6 || status.Fired != 102 || status.Rejected != 2 {
			r.Errorf("the status is %+v", status)
		}
		r.check(stop())
		wantDeliveries(104)
	})
}

func TestFiveCrashesQuarantineUntilAResumeWhateverRestarts(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		broken, calls := true, 0
		r.stream.Triggers["t"] = as(func(ctx context.Context, call *triggers.Call) error {
			calls++
			if broken {
				return errBoom
			}
			return echo(ctx, call)
		})
		r.publish("7", "8", "9")
		r.wantError(r.drain(), `"t" is quarantined: boom`)

		broken = false
		runner, stop := r.start()
		r.publish("10")
		time.Sleep(time.Hour)
		r.wantPhase(runner, "t", triggers.Held, "quarantined")
		r.wantUnsettled(0)
		if calls != 5 {
			r.Errorf("it was called %d times", calls)
		}

		r.check(r.runner().Resume(r.Context(), "t")) // as another process would
		time.Sleep(2 * time.Second)
		r.wantFired("t", "8", "9", "10")
		if dead := r.store.DeadLetters(); len(dead) != 1 || string(dead[0].Body) != "7" {
			r.Errorf("dead letters are %+v", dead)
		}
		r.check(stop())
	})
}

func TestCrashesThatAreFarApartQuarantineNobody(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["t"] = crashOn("0")
		runner, stop := r.start()
		for range 3 {
			r.publish("0")
			time.Sleep(70 * time.Second)
		}
		r.wantPhase(runner, "t", triggers.Live, "")
		r.check(stop())
	})
}

func TestStoreOutageIsNobodysCrash(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		r.stream.Triggers["t"] = as(func(ctx context.Context, call *triggers.Call) error {
			if _, err := r.store.CountParked(ctx); err != nil { // it needs the same database
				return err
			}
			return echo(ctx, call)
		})
		runner, stop := r.start()
		for round := range 6 {
			synctest.Wait()
			r.store.SetDown(true)
			time.Sleep(2 * time.Second)
			r.publish(strconv.Itoa(round))
			time.Sleep(time.Second)
			r.store.SetDown(false)
			time.Sleep(6 * time.Second)
		}
		if status, _ := runner.Trigger("t"); status.Crashes != 0 || len(r.store.DeadLetters()) != 0 {
			r.Errorf("the status is %+v", status)
		}
		r.wantFired("t", numbers(0, 6)...)
		r.check(stop())
	})
}

func TestTimersWaitForAPausedTriggerAndForItsParkedMessages(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		trigger.afterCatchUp = true
		trigger.sabotage = func(*triggers.Call) error { time.Sleep(time.Second); return nil }
		runner, stop := r.start()
		r.publish("7")
		time.Sleep(10 * time.Second)
		r.check(runner.Pause(r.Context(), "tally"))
		r.publish("8", "8", "8", "7")
		time.Sleep(time.Hour)
		r.wantEvents()
		r.check(runner.Resume(r.Context(), "tally"))
		time.Sleep(time.Hour)
		r.wantEvents(`tally timer "7×2"`, `tally timer "8×3"`)
		r.check(stop())
	})
}

func TestTimerThatKeepsCrashingBecomesADeadLetter(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		crash := func(context.Context) error { return errBoom }
		r.config.Clocks = map[string]triggers.Timed{"clock": alarm{1, succeed, crash}}
		r.check(r.drain())
		if dead := r.store.DeadLetters(); len(dead) != 1 || !strings.Contains(dead[0].Reason, "3 attempts: boom") {
			r.Errorf("dead letters are %+v", dead)
		}
	})
}

func TestLoopIsPausedAndQuarantined(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runs := 0
		r.config.Loops = map[string]triggers.Loop{"loop": triggers.LoopFunc(func(
			ctx context.Context, _ *triggers.Emitter,
		) error {
			runs++
			if runs == 1 {
				<-ctx.Done()
				return nil
			}
			return errBoom
		})}
		runner, stop := r.start()
		synctest.Wait()
		r.check(runner.Pause(r.Context(), "loop"))
		time.Sleep(time.Hour)
		r.check(runner.Resume(r.Context(), "loop"))
		time.Sleep(time.Hour)
		r.wantPhase(runner, "loop", triggers.Held, "quarantined")
		r.check(stop())
		if runs != 6 {
			r.Errorf("it ran %d times, want once and then five", runs)
		}
	})
}

func TestMessagesThatAnotherProcessLeftParkedAreTakenUp(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		_, stop := r.start()
		synctest.Wait()
		var left []persist.Parked
		for n, row := range [][2]string{{"s", "7"}, {"s", "{"}, {"other", "9"}} {
			id := strconv.Itoa(n)
			left = append(left, persist.Parked{
				ID: persist.ParkedID(row[0], id, "echo"), Stream: row[0], Trigger: "echo", MessageID: id, Body: []byte(row[1]),
			})
		}
		r.check(r.store.Append(r.Context(), persist.Batch{Parked: left}))
		time.Sleep(2 * time.Second)
		r.wantFired("echo", "7")
		r.wantParked("echo", 0)
		if dead := r.store.DeadLetters(); len(dead) != 2 || !strings.Contains(dead[1].Reason, "another stream") {
			r.Errorf("dead letters are %+v", dead)
		}
		r.check(stop())
	})
}

func TestWithAStoreThatCannotParkMessagesWaitInTheBroker(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.config.Store, r.stream.Triggers["t"] = struct{ persist.Appender }{r.store}, crashOn("8")
		runner, stop := r.start()
		r.check(runner.Pause(r.Context(), "t"))
		r.publish("7", "8", "9")
		time.Sleep(time.Minute)
		r.wantUnsettled(3)
		r.check(runner.Resume(r.Context(), "t"))
		time.Sleep(time.Minute)
		r.wantUnsettled(0)
		r.wantFired("t", "7", "9")
		r.check(stop())
	})
}

func TestAbortDoesNotWaitForTheStore(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runner, stop := r.start()
		synctest.Wait()
		r.store.SetDown(true)
		r.publish("7")
		synctest.Wait()
		began := time.Now()
		runner.Abort()
		r.wantError(stop(), "delivered again")
		if time.Since(began) > time.Second {
			r.Errorf("the end took %v", time.Since(began))
		}
		r.wantUnsettled(1)
	})
}
