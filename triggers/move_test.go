package triggers_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// drainAs drains the rig's stream under another name.
func (r *rig) drainAs(name string, formerNames ...string) {
	r.Helper()
	config, stream := r.config, r.stream
	stream.FormerNames = formerNames
	config.Streams = map[string]triggers.Stream{name: stream}
	r.check(made(triggers.NewRunner(config)).Drain(r.Context()))
}

func TestTriggerThatMovesTellsEachStreamsMessagesApart(t *testing.T) {
	withTally(t, func(r *rig, _ *tally) {
		for _, stream := range []string{"first", "second", "first", "second", "third"} {
			r.redeliver("1", "7")
			r.drainAs(stream)
		}
		r.redeliver("1", "7")
		r.drainAs("renamed", "first")
		time.Sleep(time.Hour)
		r.drainAs("renamed", "first")
		r.wantEvents(`tally timer "7×3"`)
	})
}

func TestTriggerThatHasMovedKnowsRedeliveriesAfterARename(t *testing.T) {
	withTally(t, func(r *rig, _ *tally) {
		for _, names := range [][]string{{"a"}, {"b"}, {"c", "b"}} {
			r.redeliver("1", "7")
			r.drainAs(names[0], names[1:]...)
		}
		time.Sleep(time.Hour)
		r.drainAs("c", "b")
		r.wantEvents(`tally timer "7×2"`)
	})
}

func TestRedeliveryOfARejectedMessageIsRejectedAgain(t *testing.T) {
	withTally(t, func(r *rig, trigger *tally) {
		trigger.sabotage = func(call *triggers.Call) error {
			if call.Message != nil && call.Message.ID == "odd" {
				call.Reject("too odd")
			}
			return nil
		}
		for range 2 { // the broker never heard of the first verdicts
			r.redeliver("odd", "7")
			r.redeliver("even", "7")
			r.check(r.drain())
		}
		stored, atBroker := r.store.DeadLetters(), r.queue.DeadLetters()
		if len(stored) != 1 || len(atBroker) != 2 || !strings.Contains(atBroker[1].Reason, stored[0].ID.String()) {
			r.Fatalf("the store has the dead letters %+v, and the broker %+v", stored, atBroker)
		}
		time.Sleep(time.Hour)
		r.check(r.drain())
		r.wantEvents(`tally timer "7×2"`)
	})
}

// unreadableState fails to give any trigger its state, while the rest of the store works.
type unreadableState struct {
	*memstore.Store
	hangs bool
}

func (s unreadableState) LoadState(ctx context.Context, _ string, _ int64) ([]persist.StateSegment, error) {
	if s.hangs {
		<-ctx.Done()
	}
	return nil, errors.New("the state cannot be read")
}

func TestTriggerWhoseStateDoesNotLoadHoldsUpNoSibling(t *testing.T) {
	for name, c := range map[string]struct{ paused, hangs bool }{
		"failing": {}, "paused": {paused: true}, "timing out": {hangs: true},
	} {
		t.Run(name, func(t *testing.T) {
			withTally(t, func(r *rig, _ *tally) {
				r.config.Store, r.config.Broker.QueueSize = unreadableState{r.store, c.hangs}, 2
				r.stream.Triggers["echo"] = echo
				runner, stop := r.start()
				r.publish("1")
				time.Sleep(time.Second)
				if c.paused {
					r.check(runner.Pause(r.Context(), "tally"))
				}
				for range 9 {
					r.check(r.queue.Publish(r.Context(), &producer.Message{Body: []byte("1")}))
				}
				time.Sleep(2 * time.Minute)
				r.wantCount("echo", "", 10, 10)
				r.wantUnsettled(0)
				if status, _ := runner.Trigger("tally"); status.Parked != 10 {
					r.Errorf("its status is %+v, want 10 parked", status)
				}
				r.check(stop())
			})
		})
	}
}

// parkAndReject leaves the stream "old" with a parked message, a trigger's dead letter and one of its own.
func (r retryRig) parkAndReject() {
	r.Helper()
	r.stream.Triggers["echo"] = triggers.Func(func(_ context.Context, call *triggers.Call) error {
		call.Reject("not yet")
		return nil
	})
	r.publish("1", "two")
	r.drainAs("old")
	r.config.Streams = map[string]triggers.Stream{"old": r.stream}
	runner := made(triggers.NewRunner(r.config))
	r.check(runner.Pause(r.Context(), "echo"))
	r.publish("3")
	r.check(runner.Drain(r.Context()))
	r.check(runner.Resume(r.Context(), "echo"))

	r.stream.Format = triggers.Text
	r.stream.Triggers["echo"] = triggers.Func(func(_ context.Context, call *triggers.Call) error {
		call.Fire(triggers.Event{Data: fmt.Appendf(nil, `"%s of %s"`, call.Message.Body, call.Stream)})
		return nil
	})
}

func TestRenamedStreamTakesOverParkedMessagesAndDeadLetters(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		r.parkAndReject()
		r.retryAll()
		r.drainAs("new", "old")
		r.want(`echo "1 of old"`, `echo "3 of old"`, `echo "two of old"`)
	})
}

func TestMovedTriggerGetsItsOldStreamsMessagesOnlyByARetry(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		r.parkAndReject()
		r.drainAs("other")
		if events := made(r.store.Events(r.Context(), persist.Query{})); len(events) > 0 {
			r.Fatalf("another stream's messages fired %+v", events)
		}
		r.retryAll()
		r.redeliver("1", "4") // it has the ID of one of them
		r.drainAs("other")
		var got []string
		for _, e := range made(r.store.Events(r.Context(), persist.Query{})) {
			got = append(got, string(e.Data))
		}
		slices.Sort(got)
		if want := []string{`"1 of old"`, `"3 of old"`, `"4 of other"`}; !slices.Equal(got, want) {
			r.Errorf("the events are %q, want %q", got, want)
		}
	})
}
