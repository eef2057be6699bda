package triggers_test

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

// only is an echo that is routed to some bodies.
type only []string

func (only) Handle(ctx context.Context, call *triggers.Call) error { return echo(ctx, call) }

func (o only) Route(triggers.Format) route.Route {
	return route.Equals(route.Selector{Name: "body", Select: func(m *producer.Message) (string, bool) {
		return string(m.Body), true
	}}, o...)
}

func (r *rig) countOpenings() *int {
	openings := new(int)
	r.stream.Open = func(ctx context.Context) (producer.Source, error) {
		*openings++
		return r.queue.Open(ctx)
	}
	return openings
}

func TestTriggersComeChangeAndGoWithoutDisturbingTheStream(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		for n := range 100 {
			r.stream.Triggers[fmt.Sprint("idle", n)] = only{strconv.Itoa(1000 + n)}
		}
		openings, wantDeliveries := r.countOpenings(), r.countDeliveries()
		runner, stop := r.start()
		step := func(change triggers.Change) {
			r.check(runner.Apply(change))
			r.publish("7", "8", "9")
			synctest.Wait()
		}
		step(triggers.Change{Name: "unknown"})
		step(triggers.Change{Name: "t", Stream: "s", Trigger: only{"7"}})
		step(triggers.Change{Name: "t", Stream: "s", Trigger: only{"8", "9"}})
		step(triggers.Change{Name: "t"})
		r.publish("1050")
		r.wantFired("t", "7", "8", "9")
		r.wantFired("idle50", "1050")
		r.wantUnsettled(0)
		wantDeliveries(13)
		r.check(stop())
		if *openings != 1 {
			r.Errorf("the stream was opened %d times", *openings)
		}
		r.wantError(runner.Apply(triggers.Change{Name: "echo"}), "stopping")
	})
}

func TestTriggerThatIsReplacedUnderLoadMissesNothing(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		slow := as(func(ctx context.Context, call *triggers.Call) error {
			time.Sleep(4 * time.Millisecond)
			if err := ctx.Err(); err != nil {
				return err
			}
			return echo(ctx, call)
		})
		r.stream.Triggers["t"] = slow
		wantDeliveries := r.countDeliveries()
		runner, stop := r.start()
		wait := r.trickle(0, 500)
		for round := range 60 {
			time.Sleep(37 * time.Millisecond)
			r.check(runner.Apply(triggers.Change{Name: "t", Stream: "s", Trigger: slow}))
			switch round {
			case 20:
				r.check(runner.Pause(r.Context(), "t"))
			case 30:
				r.check(runner.Resume(r.Context(), "t"))
			}
		}
		wait()
		time.Sleep(time.Minute)
		r.check(stop())
		r.wantFired("t", numbers(0, 500)...)
		wantDeliveries(500)
	})
}

func TestReplacedTriggerKeepsItsStateAndOutrunsAStuckCall(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		release := make(chan struct{})
		trigger.sabotage = func(call *triggers.Call) error {
			if string(call.Message.Body) == "8" {
				<-release
			}
			return nil
		}
		runner, stop := r.start()
		r.publish("7", "8", "7")
		time.Sleep(10 * time.Second)
		r.check(runner.Apply(triggers.Change{Name: "tally", Stream: "s", Trigger: &tally{}}))
		time.Sleep(2 * time.Minute)
		close(release)
		time.Sleep(2 * time.Minute)
		r.wantEvents(`tally timer "7×2"`, `tally timer "8×1"`)
		r.check(stop())
	})
}

func TestStreamIsReadOnlyWhileItHasTriggers(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers = nil
		runner, stop := r.start()
		r.publish("7")
		time.Sleep(time.Minute)
		r.check(runner.Status().Err())
		r.check(runner.Apply(
			triggers.Change{Name: "a", Stream: "s", Trigger: echo}, triggers.Change{Name: "b", Stream: "s", Trigger: echo}))
		time.Sleep(time.Second)
		r.wantEvents("a 1 7", "b 1 7")
		if status := runner.Status(); status.Err() != nil || len(status.Streams) != 1 {
			r.Errorf("the status is %+v", status)
		}

		r.check(runner.Apply(triggers.Change{Name: "a"}, triggers.Change{Name: "b"}))
		r.publish("8")
		time.Sleep(time.Minute)
		r.wantUnsettled(1)
		r.check(runner.Apply(triggers.Change{Name: "a", Stream: "s", Trigger: echo}))
		r.wantFired("a", "7", "8")
		r.check(stop())
	})
}

func TestRemovingAStuckTriggerHasNothingRedelivered(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.stream.Triggers["t"] = triggers.Func(func(ctx context.Context, _ *triggers.Call) error { return hang(ctx) })
		wantDeliveries := r.countDeliveries()
		runner, stop := r.start()
		r.publish("7", "8")
		r.wantUnsettled(2)
		r.check(runner.Apply(triggers.Change{Name: "t"}))
		r.wantUnsettled(0)
		wantDeliveries(2)
		r.check(stop())
	})
}

func TestApplyMakesAllItsChangesOrNone(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runner := r.runner()
		err := runner.Apply(triggers.Change{Name: "echo"}, triggers.Change{Name: "a", Stream: "nowhere", Trigger: echo},
			triggers.Change{Name: "a", Stream: "s"}, triggers.Change{Clock: &tally{}})
		for _, phrase := range []string{`no stream "nowhere"`, `named "a"`, "is nil", "no name"} {
			r.wantError(err, phrase)
		}
		rang := false
		r.check(runner.Apply(triggers.Change{Name: "clock", Clock: alarm{1, succeed, func(context.Context) error {
			rang = true
			return nil
		}}}))
		r.publish("7")
		r.check(runner.Drain(r.Context()))
		r.wantEvents("echo 1 7")
		if !rang {
			r.Error("the clock did not ring")
		}
	})
}
