package sink_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/testing/storetest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
	"github.com/triggerd/triggerd/sink"
)

// A collector is a sink that keeps what it gets.
type collector struct {
	mu     sync.Mutex
	events []persist.Event
}

func (c *collector) Deliver(_ context.Context, batch *sink.Batch) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.events = append(c.events, batch.Events...)
	return nil
}

func (c *collector) all() []persist.Event {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.events)
}

func TestIdleSinksCostTheStoreNoMoreForBeingMany(t *testing.T) {
	workBeside := func(idle int) (work int64) {
		onVirtualTime(t, func(r *rig) {
			busy, last := new(collector), new(collector)
			r.targets["out"] = sink.Target{Sink: busy, Triggers: []string{"t"}}
			for n := range idle {
				r.targets[fmt.Sprint("idle-", n)] = sink.Target{Sink: last, Triggers: []string{fmt.Sprint("quiet-", n)}}
			}
			defer r.start()()
			r.fire("t", "")
			r.sleep(2 * time.Second)
			work = storetest.Work(r, r.store, func() {
				for range 20 {
					r.fire("t", "")
					r.sleep(500 * time.Millisecond)
				}
			})
			r.want(len(busy.all()), 21)

			r.fire("quiet-0", "")
			r.want(len(last.all()), 1)
			r.dispatcher = nil // The next event is another process's, so nothing announces it.
			r.fire("quiet-1", "")
			r.sleep(1300 * time.Millisecond)
			r.want(len(last.all()), 2)

			r.sleep(time.Minute)
			cursors, err := r.store.ListCursors(r.Context())
			r.check(err)
			r.want(cursors["idle-2"], 23)
		})
		return work
	}
	if few, many := workBeside(20), workBeside(100); many > few+few/4 {
		t.Errorf("the store's work is %d beside 20 idle sinks, and %d beside 100", few, many)
	}
}

// A feedWatch is a built-in store that notes the queries of sinks.
type feedWatch struct {
	*sqlite.Store
	mu                 sync.Mutex
	queries, mostNames int
}

func (w *feedWatch) Feed(ctx context.Context, q persist.FeedQuery) ([]persist.Event, error) {
	w.mu.Lock()
	w.queries, w.mostNames = w.queries+1, max(w.mostNames, len(q.Triggers))
	w.mu.Unlock()
	return w.Store.Feed(ctx, q)
}

func (w *feedWatch) seen() (queries, mostNames int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.queries, w.mostNames
}

func (r *rig) watchFeeds() *feedWatch {
	watch := &feedWatch{Store: r.store.(*sqlite.Store)}
	r.store = watch
	return watch
}

func TestAQueryDoesNotNameAllOfASinksTriggers(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		watch, out, names := r.watchFeeds(), new(collector), make([]string, 100_000)
		for n := range names {
			names[n] = fmt.Sprint("t", n)
		}
		r.targets["out"] = sink.Target{Sink: out, Triggers: names}
		r.fire("t5", "")
		r.fire("another", unkeyed(2500)...)
		r.fire("t99999", "", "")
		r.check(r.drain())
		_, mostNames := watch.seen()
		r.want(len(out.all()), 3)
		r.want(mostNames, 1)
	})
}

func TestASinkThatIsUpToDateGetsACommitWithoutReadingIt(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		watch, out := r.watchFeeds(), new(collector)
		r.targets["out"] = sink.Target{Sink: out, Triggers: []string{"t"}}
		defer r.start()()
		store := func(events ...persist.Event) []persist.Event {
			for i := range events {
				r.fired++
				events[i].ID = persist.EventID("s", fmt.Sprint(r.fired), "t", 0)
				events[i].Time, events[i].Data = time.Now().Add(1234).Local(), fmt.Append(nil, r.fired)
			}
			r.check(r.store.Append(r.Context(), persist.Batch{Events: events}))
			return events
		}
		announce := func(events []persist.Event) {
			r.dispatcher.WakeFor(events)
			clear(events[0].Data) // The caller may reuse the bytes.
			synctest.Wait()
		}
		announce(store(
			persist.Event{Trigger: "t", Key: []byte("k")}, persist.Event{Trigger: "u"}, persist.Event{Trigger: "t", To: "other"},
			persist.Event{Trigger: "u", To: "out"}, persist.Event{Trigger: "u", For: []string{"other", "out"}}))
		queries, _ := watch.seen()
		r.want([]int{len(out.all()), queries}, []int{3, 0})

		// Two writers may announce their commits out of order.
		first, second := store(persist.Event{Trigger: "t"}), store(persist.Event{Trigger: "t"})
		announce(second)
		announce(first)
		want, err := r.store.Feed(r.Context(), persist.FeedQuery{Sink: "out", Triggers: []string{"t"}, Through: 100})
		r.check(err)
		if diff := cmp.Diff(want, out.all()); diff != "" || len(want) != 5 || out.all()[0].Time.Location() != time.UTC {
			t.Errorf("the store has %d events (-stored +delivered):\n%s", len(want), diff)
		}
	})
}

func TestADrainEndsOnceItHasRetriedTheLetters(t *testing.T) {
	onVirtualTime(t, func(r *rig) {
		refuse := sink.Func(func(context.Context, *sink.Batch) error { return sink.Permanent(errDown) })
		r.targets["out"] = sink.Target{Sink: refuse, Triggers: []string{"t"}}
		r.fire("t", "")
		r.check(r.drain())
		letters, _ := r.dead()
		_, err := r.store.RequestRetry(r.Context(), []persist.ID{letters[0].ID})
		r.check(err)

		out := new(collector)
		r.targets["out"] = sink.Target{Sink: out, Triggers: []string{"t"}}
		ctx, cancel := context.WithTimeout(r.Context(), 5*time.Second)
		defer cancel()
		r.check(r.prepare().Drain(ctx))
		r.want(len(out.all()), 1)
	})
}
