package sink_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/sink"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var errDown = errors.New("connection refused")

// A rig is a dispatcher's configuration over a real store, on virtual time.
type rig struct {
	*testing.T
	store      persist.Store
	targets    map[string]sink.Target
	dispatcher *sink.Dispatcher
	fired      int
	budget     *budget.Budget
	began      time.Time
}

func onVirtualTime(t *testing.T, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
		r := &rig{T: t, store: store, targets: map[string]sink.Target{}, began: time.Now()}
		r.check(err)
		defer func() { r.check(store.Close()) }()
		steps(r)
	})
}

func (r *rig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) want(got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Fatalf("got %.500v, want %v", fmt.Sprint(got), want)
	}
}

// fire stores an event of the trigger for each key. Their data counts from 1.
func (r *rig) fire(trigger string, keys ...string) {
	r.Helper()
	events := make([]persist.Event, len(keys))
	for i, key := range keys {
		r.fired++
		number := fmt.Sprint(r.fired)
		events[i] = persist.Event{
			ID: persist.EventID("s", number, trigger, 0), Stream: "s", Trigger: trigger, MessageID: number,
			Key: []byte(key), Time: time.Now().UTC(), Data: []byte(number),
		}
	}
	r.check(r.store.Append(r.Context(), persist.Batch{Events: events}))
	if r.dispatcher != nil {
		r.dispatcher.Wake()
		synctest.Wait()
	}
}

func unkeyed(count int) []string { return make([]string, count) }

func (r *rig) prepare() *sink.Dispatcher {
	r.Helper()
	var err error
	r.dispatcher, err = sink.NewDispatcher(r.Context(), sink.Config{
		Store: r.store, Targets: r.targets, Budget: r.budget, Logger: slog.New(slog.DiscardHandler),
	})
	r.check(err)
	return r.dispatcher
}

func (r *rig) drain() error { return r.prepare().Drain(r.Context()) }

func (r *rig) start() (stop func()) {
	dispatcher := r.prepare()
	ctx, cancel := context.WithCancel(r.Context())
	result := make(chan error)
	go func() { result <- dispatcher.Run(ctx) }()
	synctest.Wait()
	return func() {
		r.Helper()
		cancel()
		r.check(<-result)
	}
}

func (r *rig) sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) cursor() persist.Cursor {
	r.Helper()
	at, err := r.store.LoadCursor(r.Context(), "out")
	r.check(err)
	return at
}

func (r *rig) dead() (letters []persist.DeadLetter, summary []string) {
	r.Helper()
	letters, err := r.store.DeadLetters(r.Context(), persist.Query{})
	r.check(err)
	for _, letter := range letters {
		summary = append(summary, fmt.Sprintf("%s:%s:%s", letter.Sink, letter.Body, letter.Reason))
	}
	return letters, summary
}

// A destination records the calls that it gets, and the events that it accepts.
type destination struct {
	answer func(context.Context, *sink.Batch) error

	mu       sync.Mutex
	calls    []string // as "age:data,data"
	accepted []persist.Event
	began    time.Time
}

// add gives the rig a sink for the trigger "t".
func (r *rig) add(name string, target sink.Target, answer func(context.Context, *sink.Batch) error) *destination {
	d := &destination{answer: answer, began: r.began}
	target.Sink = d
	if target.Triggers == nil {
		target.Triggers = []string{"t"}
	}
	r.targets[name] = target
	return d
}

func dataOf(events []persist.Event) string {
	data := make([]string, len(events))
	for i, e := range events {
		data[i] = string(e.Data)
	}
	return strings.Join(data, ",")
}

func (d *destination) Deliver(ctx context.Context, batch *sink.Batch) (err error) {
	d.mu.Lock()
	d.calls = append(d.calls, fmt.Sprint(time.Since(d.began).Truncate(time.Second), ":", dataOf(batch.Events)))
	d.mu.Unlock()
	if d.answer != nil {
		err = d.answer(ctx, batch)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	each, partial := errors.AsType[sink.EventErrors](err)
	for i, event := range batch.Events {
		if err == nil || partial && each[i] == nil {
			d.accepted = append(d.accepted, event)
		}
	}
	return err
}

func (d *destination) got() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return dataOf(d.accepted)
}

func (d *destination) called() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.calls)
}

// refusing gives err for any batch that holds the event with that data.
func refusing(data string, err error) func(context.Context, *sink.Batch) error {
	return func(_ context.Context, batch *sink.Batch) error {
		if slices.ContainsFunc(batch.Events, func(e persist.Event) bool { return string(e.Data) == data }) {
			return err
		}
		return nil
	}
}

func TestSinkGetsItsTriggersEventsOnceAcrossRuns(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.fire("t", "a")
		r.fire("other", "a")
		out := r.add("out", sink.Target{}, nil)
		both := r.add("both", sink.Target{Triggers: []string{"t", "other"}}, nil)
		late := r.add("late", sink.Target{SkipHistory: true}, nil)
		r.check(r.drain())

		r.dispatcher = nil
		r.fire("t", "b")
		stop := r.start()
		r.fire("t", "c")
		r.fire("other", "d")
		r.want(out.called()[2], "0s:4") // woken, not polled
		stop()
		r.check(r.drain())
		r.want([]string{out.got(), both.got(), late.got()}, "[1,3,4 1,2,3,4,5 3,4]")
		r.want(r.cursor(), 5)
	})
}

func TestOutageIsWaitedOutInBoundedMemoryAndHoldsUpNobody(t *testing.T) {
	inMemory(t, func(r *rig) {
		const events = 6000
		sink.ShrinkWindow(r.T, 1000)
		var back atomic.Bool
		batches := sink.Target{Tuning: sink.Tuning{BatchSize: 500, Concurrency: 2}}
		down := r.add("out", batches, func(context.Context, *sink.Batch) error {
			if !back.Load() {
				return errDown
			}
			return nil
		})
		up := r.add("up", batches, nil)
		r.fire("other", unkeyed(10)...)
		r.fire("t", unkeyed(events)...)
		r.fire("other", unkeyed(10)...)

		err := r.drain()
		r.want(err, `gave up after 30s: sink "out": connection refused`)
		r.want(len(up.accepted), events)

		stop := r.start()
		r.sleep(5 * time.Minute)
		status := r.dispatcher.Status()[0]
		r.want([]any{status.Err, status.LagEvents, status.LagAge > 5*time.Minute}, "[connection refused 6000 true]")
		r.want(r.dispatcher.Held(0) <= 2000, true)

		back.Store(true)
		r.sleep(time.Minute)
		status = r.dispatcher.Status()[0]
		r.want([]any{status.Err, status.LagEvents, status.LagAge, status.Delivered}, "[<nil> 0 0s 6000]")
		stop()
		_, dead := r.dead()
		r.want([]any{len(down.accepted), dead}, "[6000 []]")
	})
}

func TestAnOutageKeepsTheSinksEventsFromRetention(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.add("out", tuned(2, 10), func(context.Context, *sink.Batch) error { return errDown })
		r.add("up", tuned(2, 10), nil)
		r.fire("other", unkeyed(10)...)
		r.fire("t", unkeyed(30)...)
		r.fire("other", unkeyed(10)...)
		defer r.start()()
		r.sleep(time.Minute)
		pruned, err := r.store.Prune(r.Context(), time.Now(), 100)
		r.want([]any{pruned, err}, "[10 <nil>]")
	})
}

func TestPolicyDecidesOnceAttemptsAreUsedUp(t *testing.T) {
	refused := sink.Refused(errors.New("no"))
	for name, c := range map[string]struct {
		policy      sink.Policy
		err         error
		calls       int
		dead, after string
	}{
		"dead letter": {sink.DeadLetter, refused, 3, "[out:1:no]", "2"},
		"permanent":   {sink.DeadLetter, sink.Permanent(errors.New("never")), 1, "[out:1:never]", "2"},
		"skip":        {sink.Skip, refused, 3, "[]", "2"},
		"retry":       {sink.Retry, refused, 0, "[]", ""},
	} {
		t.Run(name, func(t *testing.T) {
			onVirtualTime(t, func(r *rig) {
				out := r.add("out", sink.Target{OnError: c.policy}, refusing("1", c.err))
				r.fire("t", "a", "b")
				err := r.drain()
				_, dead := r.dead()
				r.want([]any{dead, out.got()}, []any{c.dead, c.after})
				if c.policy == sink.Retry {
					r.want([]any{err, r.cursor()}, `[gave up after 30s: sink "out": no 0]`)
				} else {
					r.want([]any{err, len(out.called()) - 1, r.cursor()}, []any{nil, c.calls, 2})
				}
			})
		})
	}
}

func TestBlockedKeyHoldsTheCursorButNoOtherKey(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		target := sink.Target{OnError: sink.Retry, Tuning: sink.Tuning{Concurrency: 2}}
		out := r.add("out", target, refusing("2", sink.Refused(errDown)))
		stop := r.start()
		for _, key := range []string{"a", "b", "b", "c", "a"} {
			r.fire("t", key)
		}
		r.sleep(time.Minute)
		stop()
		r.want([]any{out.got(), r.cursor()}, "[1,4,5 1]")
	})
}

func TestRefusedBatchIsSplitAndAPanicIsARefusal(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", sink.Target{Tuning: sink.Tuning{BatchSize: 8}}, func(_ context.Context, b *sink.Batch) error {
			if strings.Contains(dataOf(b.Events), "6") {
				panic("boom")
			}
			return nil
		})
		r.fire("t", unkeyed(9)...)
		r.check(r.drain())
		_, dead := r.dead()
		r.want([]any{out.got(), dead}, "[1,2,3,4,5,7,8,9 [out:6:panic: boom]]")
	})
}

func TestPartialResultRepeatsOnlyWhatFailed(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", sink.Target{Tuning: sink.Tuning{BatchSize: 3}}, func(_ context.Context, b *sink.Batch) error {
			if len(b.Events) == 3 {
				return sink.EventErrors{nil, sink.Permanent(errors.New("no")), errDown}
			}
			return nil
		})
		r.fire("t", unkeyed(3)...)
		r.check(r.drain())
		_, dead := r.dead()
		r.want([]any{out.called(), dead}, "[[0s:1,2,3 0s:3] [out:2:no]]")
	})
}

func TestBatchWaitRateTimeoutAndRetryAfterSetThePace(t *testing.T) {
	once := func(first func(context.Context) error) func(context.Context, *sink.Batch) error {
		var called atomic.Bool
		return func(ctx context.Context, _ *sink.Batch) error {
			if called.Swap(true) {
				return nil
			}
			return first(ctx)
		}
	}
	for want, c := range map[string]struct {
		target sink.Target
		answer func(context.Context, *sink.Batch) error
	}{
		"[0s:1,2 5s:3]":    {sink.Target{Tuning: sink.Tuning{BatchSize: 2, BatchWait: 5 * time.Second}}, nil},
		"[0s:1 2s:2 4s:3]": {sink.Target{Rate: 0.5, Tuning: sink.Tuning{BatchSize: 100}}, nil},
		"[0s:1,2,3 7s:1,2,3]": {
			sink.Target{Tuning: sink.Tuning{BatchSize: 3, Timeout: 7 * time.Second}},
			once(func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }),
		},
		"[0s:1,2,3 9s:1,2,3]": {
			sink.Target{Tuning: sink.Tuning{BatchSize: 3}},
			once(func(context.Context) error { return sink.RetryAfter(errDown, 9*time.Second) }),
		},
	} {
		onVirtualTime(t, func(r *rig) {
			out := r.add("out", c.target, c.answer)
			r.fire("t", unkeyed(3)...)
			stop := r.start()
			r.sleep(15 * time.Second)
			stop()
			r.want(out.called(), want)
		})
	}
}

func TestOutputsReachOtherSinksOnceHoweverOftenTheWorkIsDone(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		r.add("out", sink.Target{}, func(_ context.Context, b *sink.Batch) error {
			e, to := b.Events[0], []string{"a", "b"}
			if string(e.Data) == "2" {
				to = []string{"nowhere"}
			}
			b.Emit(sink.Output{To: to, Occasion: e.ID.String(), Data: fmt.Appendf(nil, "[%s]", e.Data)})
			b.Emit(sink.Output{Occasion: e.ID.String(), Data: []byte(`"only stored"`)})
			return nil
		})
		slow := sink.Target{Triggers: []string{}, Tuning: sink.Tuning{BatchSize: 10, BatchWait: time.Hour}}
		a, b := r.add("a", slow, nil), r.add("b", slow, nil)
		r.fire("t", "k", "k")
		r.check(r.drain())
		r.check(r.store.DeleteCursor(r.Context(), "out"))
		r.check(r.drain())

		events, err := r.store.Events(r.Context(), persist.Query{Trigger: "sink:out"})
		_, dead := r.dead()
		r.want([]any{a.got(), b.got(), len(events), err}, "[[1] [1] 3 <nil>]")
		r.want(dead, `[out:2:an output is addressed to "nowhere", which is not another sink]`)
	})
}

func TestRetriedDeadLetterIsTheSameEventEvenOnceThatIsPruned(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		answers := []error{sink.Permanent(errors.New("first")), sink.Permanent(errors.New("second")), errDown, nil}
		out := r.add("out", sink.Target{}, func(context.Context, *sink.Batch) (err error) {
			err, answers = answers[0], answers[1:]
			return err
		})
		r.fire("t", "k")
		original, err := r.store.Events(r.Context(), persist.Query{})
		r.check(errors.Join(err, r.drain()))
		pruned, err := r.store.Prune(r.Context(), time.Now().Add(time.Hour), 10)
		r.want([]any{pruned, err}, "[1 <nil>]")
		retry := func() {
			letters, _ := r.dead()
			marked, err := r.store.RequestRetry(r.Context(), []persist.ID{letters[0].ID})
			r.want([]any{marked, err}, "[1 <nil>]")
		}

		retry()
		r.check(r.drain())
		letters, dead := r.dead()
		r.want([]any{dead, letters[0].Retry}, "[[out:1:second] false]")

		stop := r.start()
		retry()
		r.sleep(5 * time.Second)
		stop()
		_, dead = r.dead()
		r.want([]any{dead, len(out.accepted)}, "[[] 1]")
		r.want(string(out.accepted[0].AppendJSON(nil)), string(original[0].AppendJSON(nil)))
	})
}

type closing struct {
	sink.Sink
	closed *int
}

func (c closing) Close(context.Context) error {
	*c.closed++
	return nil
}

func TestShutdownFinishesWhatItCanAndLeavesTheRest(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		out := r.add("out", sink.Target{}, func(ctx context.Context, b *sink.Batch) error {
			if string(b.Events[0].Data) == "1" {
				time.Sleep(10 * time.Second)
				return ctx.Err()
			}
			<-ctx.Done()
			return sink.Permanent(ctx.Err())
		})
		closed := 0
		r.targets["out"] = sink.Target{
			Sink: closing{out, &closed}, Triggers: []string{"t"}, Tuning: sink.Tuning{Concurrency: 2, Timeout: -1},
		}
		r.fire("t", "a", "b", "c")
		r.start()()
		_, dead := r.dead()
		r.want([]any{out.got(), len(out.called()), r.cursor(), dead, closed}, "[1 2 1 [] 1]")
		r.want(time.Since(r.began), "30s")
	})
}

// An unreliable destination checks what the dispatcher promises, while failing in every way that it may.
type unreliable struct {
	r *rig

	mu        sync.Mutex
	random    *rand.Rand
	busy      map[string]bool
	calls     int
	order     map[string][]persist.Cursor // by key, the events that are not finished
	delivered map[persist.Cursor]bool
}

func isPoison(e persist.Event) bool { return e.Cursor%37 == 0 }

func (u *unreliable) begin(batch *sink.Batch) (pause time.Duration, roll int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.calls++
	if u.calls > 4 || len(batch.Events) > 5 {
		u.r.Errorf("%d calls at once, one with %d events", u.calls, len(batch.Events))
	}
	for _, e := range batch.Events {
		if len(e.Key) > 0 && u.busy[string(e.Key)] {
			u.r.Errorf("key %s is in two calls at once", e.Key)
		}
	}
	for _, e := range batch.Events {
		u.busy[string(e.Key)] = true
	}
	return time.Duration(u.random.IntN(50)) * time.Millisecond, u.random.IntN(10)
}

func (u *unreliable) Deliver(_ context.Context, batch *sink.Batch) error {
	pause, roll := u.begin(batch)
	time.Sleep(pause)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.calls--
	for _, e := range batch.Events {
		delete(u.busy, string(e.Key))
	}
	switch {
	case roll == 0:
		return errDown
	case roll < 6 && slices.ContainsFunc(batch.Events, isPoison):
		return sink.Refused(errors.New("poison"))
	}
	errs := make(sink.EventErrors, len(batch.Events))
	for i, e := range batch.Events {
		switch {
		case i > 0 && errs[i-1] != nil, roll == 1 && i == 2:
			errs[i] = errDown
		case isPoison(e):
			errs[i] = sink.Refused(errors.New("poison"))
		case !u.delivered[e.Cursor]:
			if due := u.order[string(e.Key)][0]; len(e.Key) > 0 && due != e.Cursor {
				u.r.Errorf("key %s got %d before %d", e.Key, e.Cursor, due)
			}
			u.order[string(e.Key)], u.delivered[e.Cursor] = u.order[string(e.Key)][1:], true
		}
	}
	return errs
}

func TestRandomFailuresAndRestartsKeepOrderAndLoseNothing(t *testing.T) {
	for seed := range uint64(5) {
		onVirtualTime(t, func(r *rig) {
			const events = 400
			random := rand.New(rand.NewPCG(seed, 0))
			u := &unreliable{
				r: r, random: rand.New(rand.NewPCG(seed, 1)), busy: map[string]bool{},
				order: map[string][]persist.Cursor{}, delivered: map[persist.Cursor]bool{},
			}
			r.targets["out"] = sink.Target{
				Sink: u, Triggers: []string{"t"}, Tuning: sink.Tuning{BatchSize: 5, Concurrency: 4},
			}
			keys := make([]string, events)
			for i := range keys {
				keys[i] = []string{"", "a", "a", "b", "c", "d", "e"}[random.IntN(7)]
				if at := persist.Cursor(i + 1); !isPoison(persist.Event{Cursor: at}) {
					u.order[keys[i]] = append(u.order[keys[i]], at)
				}
			}
			r.fire("t", keys...)
			for range 4 {
				stop := r.start()
				r.sleep(time.Duration(random.IntN(1500)) * time.Millisecond)
				stop()
				letters, _ := r.dead()
				finished := len(letters)
				for at := range r.cursor() {
					if e := (persist.Event{Cursor: at + 1}); isPoison(e) {
						finished--
					} else if !u.delivered[e.Cursor] {
						r.Fatalf("the cursor has passed %d, which was not delivered", e.Cursor)
					}
				}
				r.want(finished >= 0, true)
			}
			r.check(r.drain())
			letters, _ := r.dead()
			r.want([]any{len(u.delivered), len(letters), r.cursor()}, []any{events - events/37, events / 37, events})
		})
	}
}
