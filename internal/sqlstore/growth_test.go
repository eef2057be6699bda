package sqlstore_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/storetest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
)

// A growing store is one that a test fills with rows which have nothing to do with the calls that it measures.
type growing struct {
	*testing.T
	store persist.Store
	db    *sqlstore.Database
	rows  int
}

// onGrowingStores is not parallel, since its tests shorten the spans.
func onGrowingStores(t *testing.T, test func(*growing)) {
	t.Helper()
	t.Run("sqlite", func(t *testing.T) {
		store := openStore(t)
		test(&growing{T: t, store: store, db: sqlstore.DatabaseOf(store)})
	})
	t.Run("postgres", func(t *testing.T) {
		store, err := postgres.Open(t.Context(), pgtest.Database(t)+"&pool_max_conns=1", postgres.Options{})
		readertest.Must(t, err)
		defer func() { readertest.Must(t, store.Close()) }()
		test(&growing{T: t, store: store, db: sqlstore.DatabaseOf(store)})
	})
}

func (g *growing) must(err error) { g.Helper(); readertest.Must(g, err) }

func got[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var longAgo = time.Unix(1e9, 0)

func (g *growing) events(stream, trigger string, count int) (events []persist.Event) {
	for range count {
		g.rows++
		events = append(events, persist.Event{
			ID: persist.EventID(stream, fmt.Sprint(g.rows), trigger, 0), Stream: stream, Trigger: trigger,
			Time: longAgo.Add(time.Duration(g.rows)), Data: make([]byte, 400),
		})
	}
	return events
}

func (g *growing) letters(name string, count int, marked bool) (letters []persist.DeadLetter) {
	for _, e := range g.events(name, name, count) {
		letters = append(letters,
			persist.DeadLetter{ID: e.ID, Stream: name, Trigger: name, Sink: name, Body: e.Data, Retry: marked})
	}
	return letters
}

func (g *growing) append(batch persist.Batch) { g.Helper(); g.must(g.store.Append(g.Context(), batch)) }

// wantFlat checks that no call takes much more work after the store has grown to thrice its size.
func (g *growing) wantFlat(grow func(), calls map[string]func()) {
	g.Helper()
	measure := func() map[string]int64 {
		if g.db.Shared { // as the server would by itself, before long
			got(g.db.Reads.ExecContext(g.Context(), "ANALYZE"))
		}
		work := map[string]int64{}
		for name, call := range calls {
			work[name] = storetest.Work(g, g.store, call)
		}
		return work
	}
	grow()
	before := measure()
	grow()
	grow()
	for name, after := range measure() {
		if after > before[name]+before[name]/2+20 {
			g.Errorf("the work of %s grew from %d to %d", name, before[name], after)
		}
	}
}

func (g *growing) searches() map[string]func() {
	calls := map[string]func(){}
	for name, q := range map[string]persist.Query{
		"a quiet trigger's events":        {Trigger: "quiet"},
		"a quiet trigger's newest events": {Trigger: "quiet", Before: math.MaxInt64, Limit: 10},
		"a quiet stream's events":         {Stream: "still"},
	} {
		calls[name] = func() {
			if events := got(g.store.Events(g.Context(), q)); len(events) != 1 {
				g.Errorf("%s: found %d", name, len(events))
			}
		}
	}
	return calls
}

func TestAQuietTriggerIsFoundWithoutReadingOthersEvents(t *testing.T) {
	sqlstore.ShortenSpans(t, 200)
	onGrowingStores(t, func(g *growing) {
		g.append(persist.Batch{Events: g.events("still", "quiet", 1)})
		g.wantFlat(func() {
			for range 10 {
				g.append(persist.Batch{Events: g.events("s", "busy", 200)})
			}
		}, g.searches())
	})
}

func TestEventsThatHaveNoSpansGetThemLater(t *testing.T) {
	sqlstore.ShortenSpans(t, 100)
	onGrowingStores(t, func(g *growing) {
		g.append(persist.Batch{Events: g.events("still", "quiet", 1)})
		g.wantFlat(func() {
			// These come from a node of an earlier release.
			last := got(g.store.LastCursor(g.Context()))
			got(g.db.Writes.ExecContext(g.Context(), fmt.Sprintf(`
				WITH RECURSIVE numbers (n) AS (SELECT %[1]d + 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < %[1]d + 3000)
				INSERT INTO triggerd_events (cursor, fired_at, id, stream, trigger_name, recipient, message_id, data)
				SELECT n, fired_at, %[2]s, 's', 'busy', '', id, data FROM numbers, triggerd_events WHERE cursor = 1;
				UPDATE triggerd_counters SET last_event = last_event + 3000`,
				last, map[bool]string{false: "randomblob(16)", true: "uuid_send(gen_random_uuid())"}[g.db.Shared])))
			g.must(g.store.Ping(g.Context()))
			for range 5 {
				got(g.store.Prune(g.Context(), longAgo.Add(-time.Hour), 1))
			}
		}, g.searches())
	})
}

func TestASearchFindsWhatAScanWouldWhateverTheSpans(t *testing.T) {
	sqlstore.ShortenSpans(t, 10)
	onGrowingStores(t, func(g *growing) {
		random := rand.New(rand.NewPCG(1, 2))
		for round := range 60 {
			var events []persist.Event
			for range 1 + random.IntN(3) {
				trigger := fmt.Sprint("t", random.IntN(1+random.IntN(8)))
				events = append(events, g.events(fmt.Sprint("s", random.IntN(2)), trigger, 1+random.IntN(6))...)
			}
			g.append(persist.Batch{Events: append(events, events[0])})
			if round%20 == 9 {
				g.must(g.db.IndexEvents(g.Context()))
			}
		}
		got(g.db.Exec(g.Context(), `DELETE FROM triggerd_event_spans WHERE after_cursor % 5 = 0`))
		got(g.store.Prune(g.Context(), time.Now(), 25))
		all := got(g.store.Events(g.Context(), persist.Query{}))
		cursors := func(events []persist.Event) (list []persist.Cursor) {
			for _, e := range events {
				list = append(list, e.Cursor)
			}
			return list
		}
		for range 150 {
			q := persist.Query{
				Trigger: fmt.Sprint("t", random.IntN(9)), Stream: []string{"", "s0"}[random.IntN(2)],
				After: persist.Cursor(random.IntN(2) * random.IntN(300)), Before: persist.Cursor(random.IntN(2) * random.IntN(600)),
				Limit: 1 + random.IntN(40), MaxBytes: random.IntN(2) * random.IntN(4000),
			}
			want := cursors(slices.DeleteFunc(slices.Clone(all), func(e persist.Event) bool {
				return e.Trigger != q.Trigger || q.Stream != "" && e.Stream != q.Stream || e.Cursor <= q.After ||
					q.Before != 0 && e.Cursor >= q.Before
			}))
			page := cursors(got(g.store.Events(g.Context(), q)))
			size := min(len(want), q.Limit)
			if q.MaxBytes > 0 { // A page may be cut shorter than it need be, but not to nothing.
				size = min(size, max(q.MaxBytes/400, 1), max(len(page), 1))
			}
			if q.Before != 0 {
				want = want[len(want)-size:]
			}
			if !slices.Equal(page, want[:size]) {
				g.Fatalf("%+v gave %v, want %v", q, page, want[:size])
			}
		}
	})
}

func TestPruningDoesNotReadWhatAPausedSinkHoldsBack(t *testing.T) {
	onGrowingStores(t, func(g *growing) {
		g.must(g.store.SaveCursor(g.Context(), "paused", 0))
		g.wantFlat(func() { g.append(persist.Batch{Events: g.events("s", "busy", 3072)}) }, map[string]func(){
			"pruning": func() {
				if deleted := got(g.store.Prune(g.Context(), time.Now(), 1000)); deleted != 0 {
					g.Errorf("%d events were deleted", deleted)
				}
			},
		})
	})
}

func TestFewDeadLettersAreFoundWithoutReadingTheRest(t *testing.T) {
	onGrowingStores(t, func(g *growing) {
		few := g.letters("quiet", 1, true)
		g.append(persist.Batch{DeadLetters: few})
		ids := []persist.ID{few[0].ID}
		calls := map[string]func(){
			"a look-up":           func() { got(g.db.DeadLetterCursors(g.Context(), ids)) },
			"a request for retry": func() { got(g.store.RequestRetry(g.Context(), ids)) },
		}
		for _, q := range []persist.Query{
			{Trigger: "quiet"}, {Stream: "quiet"}, {Sink: "quiet", Before: math.MaxInt64}, {Retry: true},
			{Sink: "busy", Retry: true},
		} {
			calls[fmt.Sprintf("%+v", q)] = func() { got(g.store.DeadLetters(g.Context(), q)) }
		}
		g.wantFlat(func() { g.append(persist.Batch{DeadLetters: g.letters("busy", 1500, false)}) }, calls)
	})
}

func TestOneTriggersRowsChangeWithoutReadingOthers(t *testing.T) {
	onGrowingStores(t, func(g *growing) {
		var number int64
		g.wantFlat(func() {
			var batch persist.Batch
			for _, e := range g.events("s", "t", 1500) {
				trigger := fmt.Sprint("other-", e.ID)
				batch.Parked = append(batch.Parked, persist.Parked{ID: e.ID, Trigger: trigger, Body: e.Data})
				batch.States = append(batch.States, persist.StateSegment{Trigger: trigger, Number: 1, Data: e.Data})
			}
			g.append(batch)
		}, map[string]func(){"an append": func() {
			number++
			g.append(persist.Batch{
				Unparked: []persist.Unpark{{Trigger: "one", Through: math.MaxInt64}, {Trigger: "two", Through: math.MaxInt64}},
				Parked:   []persist.Parked{{ID: persist.ParkedID("s", fmt.Sprint(number), "one"), Trigger: "one"}},
				States: []persist.StateSegment{
					{Trigger: "one", Number: number, DropBefore: number}, {Trigger: "two", Number: number, DropBefore: number},
				},
			})
		}})
	})
}
