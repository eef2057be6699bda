package triggers_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// startPaused runs a stream with a limit of 10 parked messages, whose trigger "held" is paused.
func (r *rig) startPaused(held triggers.Trigger) (runner *triggers.Runner, stop func() error) {
	r.stream.MaxParked, r.stream.Triggers["held"] = 10, held
	r.config.Broker.QueueSize = 4
	runner, stop = r.start()
	r.check(runner.Pause(r.Context(), "held"))
	return runner, stop
}

func (r *rig) wantDiagnosis(runner *triggers.Runner, problem, warning string) {
	r.Helper()
	time.Sleep(3 * time.Second)
	d := runner.Status().Streams[0].Diagnosis
	for phrase, texts := range map[*string][]string{&problem: d.Problems, &warning: d.Warnings} {
		if all := strings.Join(texts, "\n"); !strings.Contains(all, *phrase) || *phrase == "" && all != "" {
			r.Fatalf("the diagnosis is %q, want the problem %q and the warning %q", d, problem, warning)
		}
	}
}

func TestAtTheLimitOfParkedMessagesTheStreamWaitsAndSaysSo(t *testing.T) {
	eachKind(t, func(r *rig, as func(triggers.Func) triggers.Trigger) {
		wantDeliveries := r.countDeliveries()
		runner, stop := r.startPaused(as(echo))
		r.publish(numbers(0, 7)...)
		r.wantDiagnosis(runner, "", "")
		r.publish("7")
		r.wantDiagnosis(runner, "", `80% of their limit of 10 (max_parked), at which the stream will wait`)

		r.publish(numbers(8, 100)...)
		time.Sleep(time.Hour) // far beyond the overflow grace and the ack timeout
		r.wantDiagnosis(runner, `nothing is dropped; resume, fix or remove trigger "held"`, "")
		r.wantParked("held", 10)
		r.wantUnsettled(90)
		if status := runner.Status().Streams[0]; status.Parked != 10 || status.MaxParked != 10 {
			r.Errorf("the status is %+v", status)
		}

		r.check(runner.Resume(r.Context(), "held"))
		time.Sleep(time.Minute)
		r.wantDiagnosis(runner, "", "")
		r.wantFired("held", numbers(0, 100)...)
		r.wantFired("echo", numbers(0, 100)...)
		wantDeliveries(100)
		r.check(stop())
	})
}

func TestTheLimitOfParkedMessagesHoldsThroughRestarts(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		for round := range 3 {
			_, stop := r.startPaused(echo)
			r.publish(numbers(20*round, 20*round+20)...)
			time.Sleep(time.Minute)
			began := time.Now()
			r.check(stop())
			if took := time.Since(began); took > time.Second {
				r.Errorf("the stop took %v", took)
			}
			r.wantParked("held", 10)
		}
		r.wantError(r.drain(), `stream "s" is at its limit of 10 parked messages`)
		r.wantUnsettled(50)

		r.stream.MaxParked = 60
		r.check(r.drain())
		r.wantParked("held", 60)
	})
}

func TestTheLimitFollowsWhatOtherProcessesParkAndDelete(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runner, stop := r.startPaused(echo)
		var elsewhere persist.Batch
		for _, id := range numbers(1000, 1006) {
			elsewhere.Parked = append(elsewhere.Parked, persist.Parked{
				ID: persist.ParkedID("s", id, "held"), Stream: "s", Trigger: "held", MessageID: id,
			})
		}
		r.check(r.store.Append(r.Context(), elsewhere))
		time.Sleep(2 * time.Second)
		r.publish(numbers(0, 9)...)
		r.wantDiagnosis(runner, "limit of 10", "")
		r.wantUnsettled(5)

		deletion := []persist.Unpark{{Trigger: "held", Through: math.MaxInt64}}
		r.check(r.store.Append(r.Context(), persist.Batch{Unparked: deletion}))
		r.wantDiagnosis(runner, "", "")
		r.wantUnsettled(0)
		r.check(stop())
	})
}

func TestRemovingTheTriggerFreesAStreamAtItsLimit(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		runner, stop := r.startPaused(echo)
		r.publish(numbers(0, 30)...)
		r.wantDiagnosis(runner, "limit of 10", "")
		r.check(runner.Apply(triggers.Change{Name: "held"}))
		r.wantDiagnosis(runner, "", "")
		r.wantUnsettled(0)
		r.check(stop())
	})
}

func TestAStopParksBeyondTheLimitWhatTheSourceWouldNotDeliverAgain(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.openAs(func(p producer.Producer) producer.Source { return fastSource{p} })
		runner, stop := r.startPaused(echo)
		r.publish(numbers(0, 30)...)
		r.wantDiagnosis(runner, "limit of 10", "")
		r.check(stop())
		r.wantParked("held", 30)
	})
}
