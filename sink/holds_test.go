package sink_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/sink"
)

// crashing makes the rig's one sink panic for a batch with an event whose data is chosen, and counts what it accepts.
func (r *rig) crashing(batchSize int, chosen func(data string) bool) (accepted *int) {
	accepted = new(int)
	r.targets["out"] = sink.Target{
		Triggers: []string{"t"}, Tuning: sink.Tuning{BatchSize: batchSize},
		Sink: sink.Func(func(_ context.Context, batch *sink.Batch) error {
			for _, event := range batch.Events {
				if chosen(string(event.Data)) {
					panic("boom")
				}
			}
			*accepted += len(batch.Events)
			return nil
		}),
	}
	return accepted
}

func TestFivePanicsQuarantineASinkUntilItIsResumed(t *testing.T) {
	inMemory(t, func(r *rig) {
		broken := true
		accepted := r.crashing(1, func(string) bool { return broken })
		r.fire("t", unkeyed(10)...)
		if err := r.drain(); err == nil || !strings.Contains(err.Error(), `sink "out" is quarantined: panic: boom`) {
			r.Fatalf("the drain gave %v", err)
		}

		broken = false
		stop := r.start()
		r.sleep(time.Hour)
		status := r.dispatcher.Status()[0]
		r.want([]any{*accepted, status.Hold.Quarantined, status.LagEvents}, []any{0, true, 9})
		r.check(r.prepare().Resume(r.Context(), "out")) // as another process would
		r.sleep(2 * time.Second)
		stop()
		_, dead := r.dead()
		r.want([]any{*accepted, dead}, "[9 [out:1:panic: boom]]")
	})
}

func TestOneBadEventInALargeBatchQuarantinesNobody(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		accepted := r.crashing(1000, func(data string) bool { return data == "500" })
		r.fire("t", unkeyed(1000)...)
		r.check(r.drain())
		r.want(*accepted, 999)
	})
}

func TestPausedSinkMissesNothingAndEndsNoDrain(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		accepted := r.crashing(1, func(string) bool { return false })
		stop := r.start()
		r.check(r.dispatcher.Pause(r.Context(), "out"))
		r.fire("t", unkeyed(3)...)
		stop()
		r.check(r.drain())
		r.want(*accepted, 0)
		r.check(r.dispatcher.Resume(r.Context(), "out"))
		r.want(r.dispatcher.Pause(r.Context(), "other"), `there is no sink "other"`)
		r.check(r.drain())
		r.want(*accepted, 3)
	})
}

func TestTriggersOfARunningSinkCanChange(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		accepted := r.crashing(1, func(string) bool { return false })
		stop := r.start()
		r.check(r.dispatcher.SetTriggers("out", []string{"u"}))
		r.fire("t", "")
		r.fire("u", "", "")
		stop()
		r.want(*accepted, 2)
	})
}

func TestAnIdleSinkGetsOnlyTheLaterEventsOfATriggerThatItGains(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", sink.Target{}, func(context.Context, *sink.Batch) error { return nil })
		stop := r.start()
		running := r.dispatcher
		r.dispatcher = nil // so that nothing wakes it
		for _, names := range [][]string{{"u"}, {"u", "v"}} {
			r.fire("u", "")
			r.fire("v", "")
			r.check(running.SetTriggers("out", names))
		}
		r.fire("v", "")
		r.sleep(5 * time.Second)
		stop()
		r.want(out.got(), "3,5")
	})
}

func TestAbortDoesNotWaitForADelivery(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.targets["out"] = sink.Target{Triggers: []string{"t"}, Sink: sink.Func(func(
			ctx context.Context, _ *sink.Batch,
		) error {
			<-ctx.Done()
			return nil
		})}
		r.fire("t", "")
		stop := r.start()
		r.dispatcher.Abort()
		stop()
		r.want([]any{time.Since(r.began), r.cursor()}, "[0s 0]")
	})
}
