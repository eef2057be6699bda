package triggers_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// A retryRig stores in SQLite, as retrying needs a store that can be read.
type retryRig struct {
	*rig
	store *sqlite.Store
}

func withRealStore(t *testing.T, steps func(retryRig)) {
	t.Helper()
	onVirtualTime(t, func(r *rig) {
		store, err := sqlite.Open(r.Context(), filepath.Join(r.TempDir(), "t.db"), sqlite.Options{})
		r.check(err)
		defer func() { r.check(store.Close()) }()
		r.config.Store = store
		steps(retryRig{r, store})
	})
}

func (r retryRig) retryAll() {
	r.Helper()
	letters, err := r.store.DeadLetters(r.Context(), persist.Query{})
	r.check(err)
	for _, letter := range letters {
		_, err := r.store.RequestRetry(r.Context(), []persist.ID{letter.ID})
		r.check(err)
	}
}

// want checks the events, as "trigger data", and the dead letters, as "trigger: reason", together and sorted.
func (r retryRig) want(want ...string) {
	r.Helper()
	events, eventsErr := r.store.Events(r.Context(), persist.Query{})
	letters, lettersErr := r.store.DeadLetters(r.Context(), persist.Query{})
	r.check(errors.Join(eventsErr, lettersErr))
	var got []string
	for _, e := range events {
		got = append(got, fmt.Sprintf("%s %s", e.Trigger, e.Data))
	}
	for _, d := range letters {
		got = append(got, d.Trigger+": "+d.Reason)
		if d.Retry {
			r.Errorf("%q still waits for its retry", d.Reason)
		}
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		r.Fatalf("stored %q, want %q", got, want)
	}
}

func TestRetriedDeadLetterGoesToItsTriggerAlone(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		moods := []func(*triggers.Call){
			func(call *triggers.Call) { call.Reject("first") },
			func(call *triggers.Call) { call.Reject("second") },
			func(*triggers.Call) { panic("third") },
			func(call *triggers.Call) { call.Fire(triggers.Event{Data: call.Message.Body}) },
		}
		delete(r.stream.Triggers, "echo")
		r.stream.Triggers["moody"] = triggers.Func(func(_ context.Context, c *triggers.Call) error {
			mood := moods[0]
			moods = moods[1:]
			mood(c)
			return nil
		})
		r.publish("7")
		r.check(r.drain())
		r.want("moody: first")

		r.stream.Triggers["newcomer"] = echo
		r.retryAll()
		r.check(r.drain())
		r.want("moody: second")

		_, stop := r.start()
		for _, want := range []string{"moody: panic: third", "moody 7"} {
			r.retryAll()
			time.Sleep(1500 * time.Millisecond)
			r.want(want)
		}
		r.check(stop())
	})
}

func TestRetriedDeadLetterOfAStreamGoesToEveryTriggerOnceItFits(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		r.stream.MaxBodyBytes, r.stream.Triggers["tally"] = 2, &tally{}
		r.publish("1234")
		r.check(r.queue.Publish(r.Context(), &producer.Message{Defect: errors.New("torn")}))
		r.check(r.drain())

		r.stream.MaxBodyBytes = 3
		r.retryAll()
		r.check(r.drain())
		r.want(": the body has 4 bytes, over the limit of 3 bytes", ": torn")

		r.stream.MaxBodyBytes = 4
		r.retryAll()
		r.check(r.drain())
		time.Sleep(time.Hour)
		r.check(r.drain())
		r.want(": torn", "echo 1234", `tally "1234×1"`)
	})
}

func TestMessageThatMetTheKeyLimitCanBeRetried(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		r.stream.Triggers = map[string]triggers.Trigger{"tally": &tally{options: triggers.StateOptions{MaxKeys: 1}}}
		r.publish("7", "8")
		r.check(r.drain())
		r.stream.Triggers["tally"] = &tally{}
		r.retryAll()
		r.check(r.drain())
		time.Sleep(time.Hour)
		r.check(r.drain())
		r.want(`tally "7×1"`, `tally "8×1"`)
	})
}

// withLetters stores a dead letter of each trigger for each body, and asks for all to be retried.
func (r retryRig) withLetters(names []string, bodies ...string) {
	r.Helper()
	for _, body := range bodies {
		for _, name := range names {
			r.check(r.store.Append(r.Context(), persist.Batch{DeadLetters: []persist.DeadLetter{{
				ID: persist.DeadLetterID("s", body, name, ""), Stream: "s", Trigger: name, MessageID: body, Body: []byte(body),
			}}}))
		}
	}
	r.retryAll()
}

func (r retryRig) wantEventCount(trigger string, want int) {
	r.Helper()
	events, err := r.store.Events(r.Context(), persist.Query{Trigger: trigger})
	r.check(err)
	if len(events) != want {
		r.Errorf("%s has %d events, want %d", trigger, len(events), want)
	}
}

func TestTriggerThatIsStuckOnARetryHoldsUpNoOtherAndMissesNothing(t *testing.T) {
	for name, owners := range map[string][]string{"own letters": {"deaf", "echo"}, "the stream's": {""}} {
		t.Run(name, func(t *testing.T) {
			withRealStore(t, func(r retryRig) {
				release, calls := make(chan struct{}), 0
				r.stream.Triggers["deaf"] = withState(func(ctx context.Context, call *triggers.Call) error {
					<-release
					calls++
					return echo(ctx, call)
				})
				r.withLetters(owners, "7", "8")
				_, stop := r.start()
				time.Sleep(5 * time.Second)
				r.wantEventCount("echo", 2)
				close(release)
				time.Sleep(5 * time.Second)
				r.check(stop())
				r.want("deaf 7", "deaf 8", "echo 7", "echo 8")
				if calls != 2 {
					r.Errorf("the trigger had %d calls for two messages", calls)
				}
			})
		})
	}
}

func TestDrainWaitsForSlowRetries(t *testing.T) {
	for _, owner := range []string{"slow", ""} {
		withRealStore(t, func(r retryRig) {
			r.stream.Triggers = map[string]triggers.Trigger{"slow": withState(func(ctx context.Context, c *triggers.Call) error {
				return errors.Join(retry.Sleep(ctx, 3*time.Second), echo(ctx, c))
			})}
			r.withLetters([]string{owner}, "7", "8")
			r.check(r.drain())
			r.want("slow 7", "slow 8")
		})
	}
}

func TestDrainGivesUpOnATriggerThatIsStuckOnARetry(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		r.config.DrainPatience, r.config.CallTimeout = time.Second, 3*time.Second
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		r.stream.Triggers["deaf"] = triggers.Func(func(context.Context, *triggers.Call) error { return hang(ctx) })
		r.withLetters([]string{"deaf", "echo"}, "7")
		r.wantError(r.runner().Drain(ctx), `trigger "deaf": it is ignoring its context`)
		r.wantEventCount("echo", 1)
	})
}

func TestRetryThatIsStuckGoesToTheTriggersReplacementAlone(t *testing.T) {
	withRealStore(t, func(r retryRig) {
		release := make(chan struct{})
		r.stream.Triggers["t"] = triggers.Func(func(ctx context.Context, call *triggers.Call) error {
			<-release
			return echo(ctx, call)
		})
		r.withLetters([]string{"t"}, "7")
		runner, stop := r.start()
		time.Sleep(5 * time.Second)
		r.replace(runner, withState(echo))
		time.Sleep(5 * time.Second)
		r.wantEventCount("t", 1)
		close(release)
		time.Sleep(time.Second)
		r.check(stop())
		r.want("t 7")
	})
}
