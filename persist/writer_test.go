package persist_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/subscriber"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

type seqs = []subscriber.Seq

// A rig is a writer on a store that misbehaves on demand. Its records are safe to read after synctest.Wait.
type rig struct {
	*testing.T
	*persist.Writer
	fault func(context.Context, persist.Batch) error

	ids       map[persist.ID]bool
	stored    persist.Batch
	commits   []persist.Commit
	confirmed []seqs
	failed    seqs
}

func (r *rig) Append(ctx context.Context, batch persist.Batch) error {
	if r.fault != nil {
		if err := r.fault(ctx, batch); err != nil {
			return err
		}
	}
	admit := func(id persist.ID, cursor *persist.Cursor) bool {
		*cursor = 0
		if !r.ids[id] {
			r.ids[id] = true
			*cursor = persist.Cursor(len(r.ids))
		}
		return *cursor != 0
	}
	for i := range batch.Events {
		if e := &batch.Events[i]; admit(e.ID, &e.Cursor) {
			r.stored.Events = append(r.stored.Events, *e)
		}
	}
	for i := range batch.DeadLetters {
		if d := &batch.DeadLetters[i]; admit(d.ID, &d.Cursor) {
			r.stored.DeadLetters = append(r.stored.DeadLetters, *d)
		}
	}
	return nil
}

func withWriter(t *testing.T, options persist.WriterOptions, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, ids: map[persist.ID]bool{}}
		options.Logger = quiet
		options.Confirm = func(s ...subscriber.Seq) { r.confirmed = append(r.confirmed, s) }
		options.Fail = func(s ...subscriber.Seq) { r.failed = append(r.failed, s...) }
		if options.OnCommit == nil {
			options.OnCommit = func(c persist.Commit) { r.commits = append(r.commits, c) }
		}
		r.Writer = persist.NewWriter(r, options)
		test(r)
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = r.Close(ctx)
	})
}

// hold makes the store hang until release is called.
func (r *rig) hold() (release func()) {
	gate := make(chan struct{})
	r.fault = func(ctx context.Context, _ persist.Batch) error {
		select {
		case <-gate:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return func() { close(gate); synctest.Wait() }
}

func (r *rig) submit(changes ...persist.Change) {
	r.Helper()
	for _, c := range changes {
		if err := r.Submit(r.Context(), c); err != nil {
			r.Fatal(err)
		}
		synctest.Wait()
	}
}

func expect[T any](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		tb.Fatalf("%s (-want +got):\n%s", what, diff)
	}
}

// change has an event for each piece of data.
func change(seq subscriber.Seq, data ...string) persist.Change {
	c := persist.Change{Seq: seq}
	messageID := strconv.Itoa(int(seq))
	for i, d := range data {
		c.Events = append(c.Events, persist.Event{
			ID: persist.EventID("s", messageID, "t", i), Stream: "s", Trigger: "t", MessageID: messageID, Data: []byte(d),
		})
	}
	return c
}

func dataOf(batch persist.Batch) (data []string) {
	for _, e := range batch.Events {
		data = append(data, string(e.Data))
	}
	return data
}

func TestWriterGroupsWhatArrivesDuringACommit(t *testing.T) {
	withWriter(t, persist.WriterOptions{BatchRows: 4, BatchBytes: 100}, func(r *rig) {
		release, began := r.hold(), time.Now()
		reused := change(2, "b")
		r.submit(change(1, "a"), reused, change(1, "copy"), change(3), change(0, "c"),
			change(4, "d"), change(5, strings.Repeat("e", 200)), change(6, "f"))
		clear(reused.Events)
		expect(r, "confirmed before the commit", r.confirmed, nil)
		release()

		expect(r, "confirmed", r.confirmed, []seqs{{1}, {2, 1, 3}, {4}, {5}, {6}})
		expect(r, "new in the second commit", dataOf(r.commits[1].Batch), []string{"b", "c"})
		expect(r, "duplicates", r.commits[1].Duplicates, 1)
		expect(r, "time spent waiting for more", time.Since(began), 0)
	})
}

func TestGatheringLastsOnePeriod(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		r.Gather(time.Second)
		r.submit(change(1, "a"), change(2, "b"))
		time.Sleep(time.Second - time.Millisecond)
		r.submit(change(3, "c"))
		time.Sleep(time.Millisecond)
		synctest.Wait()
		r.submit(change(4, "d"))
		expect(r, "confirmed afterwards", r.confirmed, []seqs{{1}, {2, 3}, {4}})
	})
}

func TestGatheringKeepsNobodyWaiting(t *testing.T) {
	for name, c := range map[string]struct {
		options persist.WriterOptions
		end     func(*rig) error
	}{
		"Write": {end: func(r *rig) error { return r.Write(r.Context(), persist.Change{}) }},
		"Close": {end: func(r *rig) error { return r.Close(r.Context()) }},
		"a full queue": {persist.WriterOptions{QueueRows: 1}, func(r *rig) error {
			return r.Submit(r.Context(), persist.Change{})
		}},
		"a full batch": {persist.WriterOptions{BatchRows: 1}, func(r *rig) error {
			return r.Submit(r.Context(), persist.Change{})
		}},
		"many rows": {end: func(r *rig) error { return r.Submit(r.Context(), change(0, make([]string, 1000)...)) }},
	} {
		t.Run(name, func(t *testing.T) {
			withWriter(t, c.options, func(r *rig) {
				began := time.Now()
				r.Gather(time.Hour)
				r.submit(change(1, "a"), change(2, "b"))
				expect(r, "confirmed at first", r.confirmed, []seqs{{1}})
				expect(r, "error", c.end(r), nil)
				synctest.Wait()
				expect(r, "confirmed", r.confirmed, []seqs{{1}, {2}})
				expect(r, "time spent", time.Since(began), 0)
			})
		})
	}
}

func TestFullQueueAdmitsInOrder(t *testing.T) {
	for name, options := range map[string]persist.WriterOptions{"rows": {QueueRows: 3}, "bytes": {QueueBytes: 6}} {
		t.Run(name, func(t *testing.T) {
			withWriter(t, options, func(r *rig) {
				release := r.hold()
				r.submit(change(1, "a", "a"))
				impatient, cancel := context.WithCancel(r.Context())
				results := make(chan error, 3)
				// The first is larger than the whole queue. The others would fit now, but must not pass it.
				for i, c := range []persist.Change{change(2, "b", "b", "b", "b"), change(3, "c"), change(4, "d")} {
					ctx := []context.Context{r.Context(), impatient, r.Context()}[i]
					go func() { results <- r.Submit(ctx, c) }()
					synctest.Wait()
				}
				expect(r, "admitted to a full queue", len(results), 0)
				cancel()
				if err := <-results; !errors.Is(err, context.Canceled) {
					r.Fatalf("got %v", err)
				}
				release()
				expect(r, "confirmed", r.confirmed, []seqs{{1}, {2}, {4}})
			})
		})
	}
}

func TestWriterOutlastsAFailingStore(t *testing.T) {
	for cause, fault := range map[string]func(context.Context) error{
		"unreachable":               func(context.Context) error { return errors.New("unreachable") },
		"panic: oops":               func(context.Context) error { panic("oops") },
		"did not answer within 30s": func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
	} {
		withWriter(t, persist.WriterOptions{}, func(r *rig) {
			back, calls := time.Now().Add(time.Hour), 0
			r.fault = func(ctx context.Context, _ persist.Batch) error {
				calls++
				if time.Now().Before(back) {
					return fault(ctx)
				}
				return nil
			}
			r.submit(change(1, "a"))
			time.Sleep(time.Minute)
			if err := r.Err(); err == nil || !strings.Contains(err.Error(), cause) {
				r.Fatalf("Err is %v, want %q", err, cause)
			}
			if err := r.Write(r.Context(), change(2, "b")); err != nil || r.Err() != nil || calls > 1000 {
				r.Fatalf("Write gave %v and Err %v after %d calls", err, r.Err(), calls)
			}
			expect(r, "confirmed", r.confirmed, []seqs{{1}, {2}})
		})
	}
}

func TestBatchThatIsTooLargeIsStoredInPartsAndInOrder(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		release := r.hold()
		var want []string
		for n := range 300 {
			want = append(want, strconv.Itoa(n))
			r.submit(change(subscriber.Seq(n+1), want[n]))
		}
		failures := 0
		r.fault = func(_ context.Context, batch persist.Batch) error {
			if len(batch.Events) > 20 {
				failures++
				return errors.New("timed out")
			}
			return nil
		}
		release()
		time.Sleep(time.Minute)
		synctest.Wait()
		expect(t, "stored", dataOf(r.stored), want)
		expect(t, "confirmed", len(slices.Concat(r.confirmed...)), len(want))
		if failures > len(r.commits)/2 {
			t.Errorf("%d tries failed for %d commits", failures, len(r.commits))
		}
	})
}

func TestErrShowsAHangingCall(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		release := r.hold()
		r.submit(change(1, "a"))
		expect(r, "Err at first", r.Err(), nil)
		time.Sleep(7 * time.Second)
		expect(r, "Err", fmt.Sprint(r.Err()), "the store has not answered for 7s")
		release()
		expect(r, "Err afterwards", r.Err(), nil)
	})
}

func TestRefusedRowsBecomeDeadLetters(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		release := r.hold()
		held := r.fault
		r.fault = func(ctx context.Context, batch persist.Batch) error {
			if slices.ContainsFunc(dataOf(batch), func(data string) bool { return len(data) > 1 }) ||
				slices.ContainsFunc(batch.DeadLetters, func(d persist.DeadLetter) bool {
					return string(d.Body) == "worse" || d.MessageID == "5"
				}) {
				return fmt.Errorf("%w: distasteful", persist.ErrRefused)
			}
			return held(ctx, batch)
		}
		letter := persist.DeadLetter{ID: persist.DeadLetterID("s", "6", "", ""), Reason: "not JSON", Body: []byte("worse")}
		r.submit(change(1, "a"), change(2, "b"), change(3, "c", "bad", "d", "worse"), change(4, "e"), change(5, "worst"),
			persist.Change{Seq: 6, DeadLetters: []persist.DeadLetter{letter}}, change(7, "f"))
		release()

		expect(r, "events", dataOf(r.stored), []string{"a", "b", "c", "d", "e", "f"})
		var letters []string
		for _, d := range r.stored.DeadLetters {
			letters = append(letters, string(d.Body)+"|"+d.Reason)
		}
		expect(r, "dead letters", letters, []string{
			"bad|the fired event could not be stored; the store refused a row: distasteful",
			"|the fired event could not be stored; the store refused a row: distasteful; its content could not be kept",
			"|not JSON; the store refused a row: distasteful; its content could not be kept",
		})
		expect(r, "confirmed", slices.Concat(r.confirmed...), seqs{1, 2, 3, 4, 6, 7})
		expect(r, "failed", r.failed, seqs{5})
		if err := r.Write(r.Context(), change(5, "worst")); !errors.Is(err, persist.ErrRefused) || r.Err() != nil {
			r.Fatalf("Write gave %v and Err %v", err, r.Err())
		}
	})
}

func TestCallbackPanicIsContained(t *testing.T) {
	withWriter(t, persist.WriterOptions{OnCommit: func(persist.Commit) { panic("oops") }}, func(r *rig) {
		r.submit(change(1, "a"), change(2, "b"))
		expect(r, "confirmed", r.confirmed, []seqs{{1}, {2}})
	})
}

func TestCloseFlushes(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		r.fault = func(context.Context, persist.Batch) error { time.Sleep(time.Second); return nil }
		r.submit(change(1, "a"), change(2, "b"))
		expect(r, "Close", r.Close(r.Context()), nil)
		expect(r, "confirmed", r.confirmed, []seqs{{1}, {2}})
		if err := r.Submit(r.Context(), change(3, "c")); !errors.Is(err, persist.ErrClosed) {
			r.Fatalf("got %v", err)
		}
	})
}

func TestCloseFailsWhatIsLeft(t *testing.T) {
	withWriter(t, persist.WriterOptions{QueueRows: 2}, func(r *rig) {
		away := errors.New("away")
		r.fault = func(context.Context, persist.Batch) error { return away }
		r.submit(change(1, "a"))
		var writes sync.WaitGroup
		for _, c := range []persist.Change{change(2, "queued"), change(3, "waiting")} {
			writes.Go(func() {
				if err := r.Write(r.Context(), c); !errors.Is(err, persist.ErrClosed) {
					r.Errorf("Write gave %v", err)
				}
			})
			synctest.Wait()
		}
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		if err := r.Close(ctx); !errors.Is(err, away) {
			r.Errorf("Close gave %v", err)
		}
		writes.Wait()
		expect(r, "failed", r.failed, seqs{1, 2})
		expect(r, "confirmed", r.confirmed, nil)
	})
}

func TestCloseLeavesAStoreThatIgnoresItsContext(t *testing.T) {
	withWriter(t, persist.WriterOptions{}, func(r *rig) {
		stuck := make(chan struct{})
		defer close(stuck)
		r.fault = func(context.Context, persist.Batch) error { <-stuck; return nil }
		r.submit(change(1, "a"))
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		if err := r.Close(ctx); err == nil || !strings.Contains(err.Error(), "did not stop") {
			r.Fatalf("Close gave %v", err)
		}
	})
}

func TestManySubmitters(t *testing.T) {
	withWriter(t, persist.WriterOptions{QueueRows: 8, BatchRows: 3}, func(r *rig) {
		var submitters sync.WaitGroup
		for s := range subscriber.Seq(20) {
			submitters.Go(func() {
				for n := range subscriber.Seq(50) {
					if err := r.Submit(r.Context(), change(1+s*50+n, "x")); err != nil {
						r.Error(err)
					}
				}
			})
		}
		submitters.Wait()
		expect(r, "Close", r.Close(r.Context()), nil)
		confirmed := slices.Sorted(slices.Values(slices.Concat(r.confirmed...)))
		expect(r, "stored, confirmed and distinct",
			[]int{len(r.stored.Events), len(confirmed), len(slices.Compact(confirmed))}, []int{1000, 1000, 1000})
	})
}

type discard struct{}

func (discard) Append(context.Context, persist.Batch) error { return nil }

func BenchmarkSubmit(b *testing.B) {
	writer := persist.NewWriter(discard{}, persist.WriterOptions{Confirm: func(...subscriber.Seq) {}})
	c := change(1, "{}")
	b.ReportAllocs()
	for b.Loop() {
		if err := writer.Submit(b.Context(), c); err != nil {
			b.Fatal(err)
		}
	}
	expect(b, "Close", writer.Close(b.Context()), nil)
}
