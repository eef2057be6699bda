package redrive_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/redrive"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// A rig is a redriver over one stream with the triggers "a" and "b", and a store that has nothing but dead letters.
type rig struct {
	*testing.T
	redriver *redrive.Redriver
	a, b     *trigger
	refusal  error
	epoch    int64
	decoded  []byte // the body that a stream's letter is admitted with

	mu      sync.Mutex
	letters []persist.DeadLetter
	parked  []string
	largest int          // the bytes in the largest change
	pending []persist.ID // resolved by results that have not been flushed
}

type trigger struct {
	rig     *rig
	name    string
	paused  bool
	onRetry func()
	got     []string
}

func run(t *testing.T, canPark bool, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t}
		r.a, r.b = &trigger{rig: r, name: "a"}, &trigger{rig: r, name: "b"}
		group := tasks.NewGroup()
		defer group.StopWork(context.Background())
		r.redriver = redrive.New(redrive.Config{
			Store: r, Writer: r, Streams: r, Tasks: group, CanPark: canPark, SlowAfter: time.Second,
			Logger: slog.New(slog.DiscardHandler),
		})
		steps(r)
	})
}

func (r *rig) mark(stream, trigger, id string) {
	r.letters = append(r.letters, persist.DeadLetter{
		ID: persist.DeadLetterID(stream, id, trigger, ""), Cursor: persist.Cursor(len(r.letters) + 1),
		Stream: stream, Trigger: trigger, MessageID: id, Retry: true,
	})
}

func (r *rig) round() map[string]redrive.SlowCall {
	r.Helper()
	slow, err := r.redriver.Round(r.Context())
	if err != nil {
		r.Fatal(err)
	}
	return slow
}

func (r *rig) want(what string, got []string, want ...string) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func (r *rig) wantMarked(ids ...string) {
	r.Helper()
	letters, _ := r.DeadLetters(r.Context(), persist.Query{Retry: true})
	var got []string
	for _, letter := range letters {
		got = append(got, letter.MessageID)
	}
	r.want("still marked", got, ids...)
}

func (r *rig) DeadLetters(_ context.Context, q persist.Query) ([]persist.DeadLetter, error) {
	return slices.DeleteFunc(slices.Clone(r.letters), func(l persist.DeadLetter) bool {
		return l.Retry != q.Retry || l.Cursor <= q.After
	}), nil
}

func (r *rig) Write(_ context.Context, change persist.Change) error {
	r.largest = max(r.largest, change.Batch().Size())
	r.letters = slices.DeleteFunc(r.letters, func(l persist.DeadLetter) bool {
		return slices.Contains(change.Resolved, l.ID)
	})
	r.letters = append(r.letters, change.DeadLetters...)
	for _, row := range change.Parked {
		r.parked = append(r.parked, row.Trigger+" "+row.MessageID)
	}
	return nil
}

func (r *rig) Flush(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	resolved := r.pending
	r.pending = nil
	return r.Write(ctx, persist.Change{Resolved: resolved})
}

func (r *rig) StreamFor(letter *persist.DeadLetter) (redrive.Stream, bool) {
	return r, letter.Stream == "s"
}
func (*rig) HasTrigger(string) bool              { return true }
func (*rig) IsEmpty() bool                       { return false }
func (r *rig) Epoch() int64                      { return r.epoch }
func (r *rig) CheckBody(*producer.Message) error { return r.refusal }

func (r *rig) Admit(_ context.Context, m *producer.Message) (admitted []*producer.Message, refusal, err error) {
	return []*producer.Message{m.With(m.Key, r.decoded)}, r.refusal, nil
}

func (r *rig) TriggersFor(*producer.Message) []redrive.Trigger { return []redrive.Trigger{r.a, r.b} }

func (r *rig) Trigger(name string) (redrive.Trigger, bool) {
	trigger, found := map[string]redrive.Trigger{r.a.name: r.a, r.b.name: r.b}[name]
	return trigger, found
}

func (t *trigger) Name() string                     { return t.name }
func (t *trigger) IsLive() bool                     { return !t.paused }
func (*trigger) IsRetired() bool                    { return false }
func (*trigger) AwaitResults(context.Context) error { return nil }

func (t *trigger) ParkedRow(m redrive.Message) persist.Parked {
	return persist.Parked{Trigger: t.name, MessageID: m.ID, Body: m.Body}
}

func (t *trigger) Retry(_ context.Context, m redrive.Message) error {
	if t.onRetry != nil {
		t.onRetry()
	}
	t.rig.mu.Lock()
	defer t.rig.mu.Unlock()
	t.got = append(t.got, m.ID)
	t.rig.pending = append(t.rig.pending, m.Resolves...)
	return nil
}

func TestALetterGoesToItsTriggerOrToAllOfItsStreams(t *testing.T) {
	run(t, true, func(r *rig) {
		r.mark("s", "b", "1")
		r.mark("s", "", "2")
		r.mark("elsewhere", "", "3")
		r.round()
		r.round()
		r.want("a", r.a.got, "2")
		r.want("b", r.b.got, "1", "2")
		r.wantMarked("3")
	})
}

func TestALetterThatIsRefusedAgainKeepsTheNewReason(t *testing.T) {
	run(t, true, func(r *rig) {
		r.refusal = errors.New("not JSON")
		r.mark("s", "a", "1")
		r.round()
		r.want("a", r.a.got)
		r.wantMarked()
		if len(r.letters) != 1 || r.letters[0].Reason != "not JSON" {
			r.Errorf("the dead letters are %+v", r.letters)
		}
	})
}

func TestAPausedTriggerMissesNothing(t *testing.T) {
	run(t, true, func(r *rig) {
		r.a.paused = true
		r.mark("s", "a", "1")
		r.mark("s", "", "2")
		r.round()
		r.wantMarked("1")
		r.want("parked", r.parked, "a 2")
		r.want("b", r.b.got, "2")
	})
	run(t, false, func(r *rig) {
		r.a.paused = true
		r.mark("s", "", "2")
		if _, err := r.redriver.Round(r.Context()); err == nil {
			r.Error("with no parking, the round succeeded")
		}
		r.wantMarked("2")
	})
}

func TestWhatAPageOfLettersExpandsToIsParkedInSteps(t *testing.T) {
	run(t, true, func(r *rig) {
		r.a.paused, r.decoded = true, make([]byte, 1<<20)
		for n := range 100 {
			r.mark("s", "", strconv.Itoa(n))
		}
		r.round()
		r.wantMarked()
		if len(r.parked) != 100 || r.largest > 20<<20 {
			r.Errorf("%d messages were parked, up to %d MiB at once", len(r.parked), r.largest>>20)
		}
	})
}

func TestAStreamsLetterStaysIfAResultWasDropped(t *testing.T) {
	run(t, true, func(r *rig) {
		r.mark("s", "", "1")
		r.b.onRetry = func() { r.epoch++ }
		if _, err := r.redriver.Round(r.Context()); err == nil {
			r.Error("the round succeeded")
		}
		r.wantMarked("1")
		r.b.onRetry = nil
		r.round()
		r.wantMarked()
	})
}

func TestASlowCallHoldsUpNoOtherTriggerAndIsNotRepeated(t *testing.T) {
	run(t, true, func(r *rig) {
		release := make(chan struct{})
		r.a.onRetry = func() { <-release }
		r.mark("s", "a", "1")
		r.mark("s", "b", "2")
		r.round()
		call, isSlow := r.round()["a"]
		if !isSlow || call.IsOver() {
			r.Fatal("the slow call is not reported")
		}
		r.wantMarked("1")

		close(release)
		synctest.Wait()
		if !call.IsOver() || len(r.round()) > 0 {
			r.Error("the call is still reported after its return")
		}
		r.want("a", r.a.got, "1")
		r.wantMarked()
	})
}
