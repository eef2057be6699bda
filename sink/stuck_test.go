package sink_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/holds/giveup"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

func idOf(number string) persist.ID { return persist.EventID("s", number, "t", 0) }

func TestAnOrderedSinkNamesItsStuckEventAndOneCallFreesIt(t *testing.T) {
	third := func(n int) bool { return n == 3 }
	retrying := tuned(1, 1)
	retrying.OnError = sink.Retry
	for name, c := range map[string]struct {
		target sink.Target
		answer func(context.Context, *sink.Batch) error
	}{
		"single":         {tuned(1, 1), failing(errServer, third)},
		"batch":          {tuned(1, 100), failing(errServer, third)},
		"one at a time":  {tuned(1, 100), oneAtATime(failing(errServer, third))},
		"one key":        {tuned(8, 4), failing(errServer, third)},
		"unavailable":    {tuned(1, 100), failing(sink.Unavailable(errServer), third)},
		"on_error retry": {retrying, failing(sink.Refused(errServer), third)},
		"always in a call": {tuned(1, 1), func(ctx context.Context, b *sink.Batch) error {
			if third(numberOf(b.Events[0])) {
				<-ctx.Done()
				return errServer
			}
			return nil
		}},
	} {
		t.Run(name, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				out := r.add("out", c.target, c.answer)
				r.fire("t", keyed(9, 1)...)
				stop := r.start()
				r.sleep(5 * time.Minute)
				stuck := r.dispatcher.Status()[0].Stuck
				r.want([]any{out.got(), len(stuck), r.deadNumbers()}, "[1,2 1 []]")
				r.want([]any{stuck[0].ID, string(stuck[0].Key), stuck[0].Err}, []any{idOf("3"), "k0", errServer})

				r.check(r.dispatcher.DeadLetter(r.Context(), "out", stuck[0].ID))
				r.sleep(35 * time.Second)
				status := r.dispatcher.Status()[0]
				stop()
				_, dead := r.dead()
				r.want([]any{out.got(), dead}, "[1,2,4,5,6,7,8,9 [out:3:given up on request: answered 500]]")
				r.want([]any{status.Err, status.Stuck, status.DeadLetters, r.cursor()}, "[<nil> [] 1 9]")
			})
		})
	}
}

func TestARequestOutlastsARestartAndSparesAnEventThatIsDelivered(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", tuned(1, 1), failing(errServer, func(n int) bool { return n > 1 && n <= 100 }))
		r.fire("t", unkeyed(101)...)
		r.fire("other", "")
		for _, unknown := range []persist.ID{idOf("999"), persist.EventID("s", "102", "other", 0)} {
			r.want(errors.Is(r.prepare().DeadLetter(r.Context(), "out", idOf("2"), unknown), giveup.ErrNotWaiting), true)
		}
		r.want(r.drain(), `gave up after 30s: sink "out": answered 500`)

		events, err := r.store.Events(r.Context(), persist.Query{After: 1, Trigger: "t"})
		r.check(err)
		var ids []persist.ID
		for _, event := range events {
			ids = append(ids, event.ID)
		}
		r.check(r.prepare().DeadLetter(r.Context(), "out", ids...))
		r.check(r.drain())
		r.want([]any{out.got(), len(r.deadNumbers())}, "[1,101 99]")
	})
}

func TestAPausedSinkStillMakesTheDeadLetter(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", tuned(1, 1), refusing("1", errServer))
		r.fire("t", "", "")
		defer r.start()()
		r.check(r.dispatcher.Pause(r.Context(), "out"))
		r.check(r.dispatcher.DeadLetter(r.Context(), "out", idOf("1")))
		r.sleep(2 * time.Second)
		r.want([]any{out.got(), r.deadNumbers()}, "[ [1]]")
	})
}

func TestARetriedDeadLetterThatStillFailsBlocksNothing(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", tuned(1, 1), refusing("1", errServer))
		r.fire("t", "")
		r.check(r.prepare().DeadLetter(r.Context(), "out", idOf("1")))
		r.check(r.drain())
		_, err := r.store.RequestRetry(r.Context(), []persist.ID{sink.DeadLetterID("out", idOf("1"))})
		r.check(err)
		r.fire("t", "")
		r.check(r.drain())
		_, dead := r.dead()
		r.want([]any{out.got(), dead}, "[2 [out:1:answered 500]]")
	})
}

func TestASinkThatRefusesEverythingHasAProblem(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.add("out", tuned(1, 1), failing(sink.Permanent(errors.New("no schema")), func(n int) bool { return n <= 12 }))
		r.fire("t", unkeyed(12)...)
		defer r.start()()
		r.sleep(time.Second)
		problem := strings.Join(r.dispatcher.Status()[0].Diagnosis.Problems, "")
		r.want(problem, "it has given up on its last 12 events, and delivered none of them; the latest: no schema")
		r.fire("t", "")
		r.sleep(time.Second)
		r.want(r.dispatcher.Status()[0].Diagnosis.Problems, "[]")
	})
}
