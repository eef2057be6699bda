package sink_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

var errServer = errors.New("answered 500")

func numberOf(e persist.Event) int {
	n, _ := strconv.Atoi(string(e.Data))
	return n
}

// failing takes a few milliseconds, and gives err for any batch with an event whose number is bad.
func failing(err error, bad func(int) bool) func(context.Context, *sink.Batch) error {
	return func(_ context.Context, batch *sink.Batch) error {
		time.Sleep(time.Duration(1000+rand.IntN(4000)) * time.Microsecond)
		if slices.ContainsFunc(batch.Events, func(e persist.Event) bool { return bad(numberOf(e)) }) {
			return err
		}
		return nil
	}
}

// oneAtATime gives a result for each event, as the webhook does.
func oneAtATime(answer func(context.Context, *sink.Batch) error) func(context.Context, *sink.Batch) error {
	return func(ctx context.Context, batch *sink.Batch) error {
		return sinkkit.OneAtATime(batch.Events, func(i int) error {
			return answer(ctx, &sink.Batch{Events: batch.Events[i : i+1]})
		})
	}
}

func tuned(concurrency, batchSize int) sink.Target {
	return sink.Target{Tuning: sink.Tuning{Concurrency: concurrency, BatchSize: batchSize}}
}

func keyed(count, keys int) []string {
	all := make([]string, count)
	for i := range all {
		all[i] = fmt.Sprint("k", i%keys)
	}
	return all
}

// deadNumbers lists the numbers of all the dead letters, in order.
func (r *rig) deadNumbers() (numbers []int) {
	r.Helper()
	for query := (persist.Query{}); ; {
		letters, err := r.store.DeadLetters(r.Context(), query)
		r.check(err)
		if len(letters) == 0 {
			slices.Sort(numbers)
			return numbers
		}
		for _, letter := range letters {
			numbers = append(numbers, numberOf(persist.Event{Data: letter.Body}))
			query.After = letter.Cursor
		}
	}
}

// wantSorted checks that the bad events are dead letters, and that the others arrived once each, in their keys' order.
func (r *rig) wantSorted(out *destination, bad func(int) bool) {
	r.Helper()
	var wantDead, wantGood, good []int
	for n := 1; n <= r.fired; n++ {
		if bad(n) {
			wantDead = append(wantDead, n)
		} else {
			wantGood = append(wantGood, n)
		}
	}
	latest := map[string]int{}
	for _, e := range out.accepted {
		if len(e.Key) > 0 && latest[string(e.Key)] > numberOf(e) {
			r.Errorf("key %s got %d after %d", e.Key, numberOf(e), latest[string(e.Key)])
		}
		good, latest[string(e.Key)] = append(good, numberOf(e)), numberOf(e)
	}
	slices.Sort(good)
	if dead := r.deadNumbers(); !slices.Equal(good, wantGood) || !slices.Equal(dead, wantDead) {
		r.Errorf("%d delivered and %d dead, want %d and %d", len(good), len(dead), len(wantGood), len(wantDead))
	}
}

func TestBadEventsBecomeDeadLettersAndTheRestArrive(t *testing.T) {
	patterns := map[string]struct {
		events int
		bad    func(int) bool
	}{
		"one":            {60, func(n int) bool { return n == 1 }},
		"sixteen":        {100, func(n int) bool { return n <= 16 }},
		"one in ten":     {400, func(n int) bool { return n%10 == 6 && n < 380 }},
		"every other":    {400, func(n int) bool { return n%2 == 0 && n < 360 }},
		"nine in ten":    {500, func(n int) bool { return n%10 != 0 && n < 450 }},
		"1,000 in a row": {1100, func(n int) bool { return n > 50 && n <= 1050 }},
	}
	for name, p := range patterns {
		for _, c := range []struct {
			concurrency, batchSize int
			eachEvent              bool
		}{{2, 1, false}, {16, 1, false}, {2, 500, false}, {4, 20, true}} {
			t.Run(fmt.Sprint(name, c), func(t *testing.T) {
				t.Parallel()
				inMemory(t, func(r *rig) {
					answer := failing(errServer, p.bad)
					if c.eachEvent {
						answer = oneAtATime(answer)
					}
					out := r.add("out", tuned(c.concurrency, c.batchSize), answer)
					r.fire("t", unkeyed(p.events)...)
					stop := r.start()
					r.sleep(time.Minute)
					stop()
					r.wantSorted(out, p.bad)
					_, dead := r.dead()
					r.want(strings.Contains(fmt.Sprint(dead), "kept failing while other events were delivered: answered 500"), true)
				})
			})
		}
	}
}

func TestOtherKeysShowThatAnEventIsBadAndItsKeyStaysInOrder(t *testing.T) {
	for _, batchSize := range []int{1, 50} {
		inMemory(t, func(r *rig) {
			bad := func(n int) bool { return n%37 == 0 && n < 500 }
			out := r.add("out", tuned(4, batchSize), failing(errServer, bad))
			r.fire("t", keyed(100, 20)...)
			stop := r.start()
			for range 10 {
				r.sleep(6 * time.Second)
				r.fire("t", keyed(100, 20)...)
			}
			r.sleep(10 * time.Second)
			stop()
			r.wantSorted(out, bad)
		})
	}
}

func TestMoreBadEventsThanTheWindowHolds(t *testing.T) {
	for name, c := range map[string]struct {
		keys []string
		bad  func(int) bool
	}{
		"no keys":   {unkeyed(1300), func(n int) bool { return n <= 1200 }},
		"many keys": {keyed(1300, 1250), func(n int) bool { return n <= 1200 }},
		"one key fills it": {
			slices.Concat(keyed(1200, 1), []string{"a", "a", "k0", "a", "a", "a", "k0"}), func(n int) bool { return n == 1 },
		},
	} {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(r *rig) {
				sink.ShrinkWindow(r.T, 1000)
				out := r.add("out", tuned(16, 1), failing(errServer, c.bad))
				r.fire("t", c.keys...)
				stop := r.start()
				r.sleep(time.Minute)
				stop()
				r.wantSorted(out, c.bad)
			})
		})
	}
}

func TestOutagesMakeNoDeadLetters(t *testing.T) {
	// Each says whether the destination takes its nth call, at a time since the trouble began.
	troubles := map[string]func() func(n int, at time.Duration) bool{
		"total": func() func(int, time.Duration) bool { return func(int, time.Duration) bool { return false } },
	}
	for _, period := range []time.Duration{20 * time.Millisecond, time.Second, 14 * time.Second} {
		troubles[fmt.Sprint("flapping every ", period)] = func() func(int, time.Duration) bool {
			return func(_ int, at time.Duration) bool { return at%period > period*3/4 }
		}
	}
	for _, servers := range []int{2, 3, 5} {
		troubles[fmt.Sprint("one live server of ", servers)] = func() func(int, time.Duration) bool {
			return func(n int, _ time.Duration) bool { return n%servers == 0 }
		}
	}
	for _, percent := range []int{5, 50, 90} {
		troubles[fmt.Sprint(percent, "% at random")] = func() func(int, time.Duration) bool {
			random := rand.New(rand.NewPCG(uint64(percent), 0))
			return func(int, time.Duration) bool { return random.IntN(100) >= percent }
		}
	}
	troubles["room for one call a second"] = func() func(int, time.Duration) bool {
		var next time.Duration
		return func(_ int, at time.Duration) bool {
			if at < next {
				return false
			}
			next = at + time.Second
			return true
		}
	}
	for name, trouble := range troubles {
		for _, c := range []struct{ concurrency, batchSize, burst int }{{16, 1, 500}, {2, 100, 500}, {4, 1, 1}} {
			t.Run(fmt.Sprint(name, c), func(t *testing.T) {
				t.Parallel()
				inMemory(t, func(r *rig) {
					var mu sync.Mutex
					takes, calls := trouble(), 0
					out := r.add("out", tuned(c.concurrency, c.batchSize), func(context.Context, *sink.Batch) error {
						time.Sleep(2 * time.Millisecond)
						mu.Lock()
						defer mu.Unlock()
						calls++
						if at := time.Since(r.began) - time.Second; at > 0 && at < time.Minute && !takes(calls, at) {
							return errServer
						}
						return nil
					})
					r.fire("t", unkeyed(100)...)
					stop := r.start()
					r.sleep(time.Second - 10*time.Millisecond)
					r.fire("t", unkeyed(c.burst)...)
					for range 25 {
						r.sleep(2 * time.Second)
						r.fire("t", "")
					}
					r.sleep(time.Minute)
					stop()
					r.wantSorted(out, func(int) bool { return false })
				})
			})
		}
	}
}

func TestAnOutageIsNotHammeredAndItsBatchesAreWholeAfterwards(t *testing.T) {
	for err, mostCalls := range map[error]int{errServer: 2*1000 + 200, sink.Unavailable(errDown): 200} {
		inMemory(t, func(r *rig) {
			var back atomic.Bool
			out := r.add("out", tuned(4, 100), failing(err, func(int) bool { return !back.Load() }))
			r.fire("t", unkeyed(1000)...)
			stop := r.start()
			r.sleep(10 * time.Minute)
			during := len(out.called())
			back.Store(true)
			r.sleep(2 * time.Minute)
			stop()
			r.wantSorted(out, func(int) bool { return false })
			if after := len(out.called()) - during; during > mostCalls || after > 200 {
				r.Errorf("%v: %d calls during the outage, and %d after it", err, during, after)
			}
		})
	}
}

func TestSomeErrorsNeverBlameAnEventAndHoldUpNoOther(t *testing.T) {
	bad := func(n int) bool { return n%10 == 1 }
	answers := map[string]func(context.Context, *sink.Batch) error{
		"marked":        failing(sink.Unavailable(errServer), bad),
		"no connection": failing(fmt.Errorf("send: %w", &net.OpError{Op: "dial", Err: errDown}), bad),
		"hung up":       failing(fmt.Errorf("send: %w", io.EOF), bad),
		"timeout": func(ctx context.Context, batch *sink.Batch) error {
			if !slices.ContainsFunc(batch.Events, func(e persist.Event) bool { return bad(numberOf(e)) }) {
				return nil
			}
			<-ctx.Done()
			return errors.New("the sink's own words")
		},
	}
	for name, answer := range answers {
		for _, batchSize := range []int{1, 8} {
			t.Run(fmt.Sprint(name, batchSize), func(t *testing.T) {
				t.Parallel()
				inMemory(t, func(r *rig) {
					target := tuned(16, batchSize)
					target.Timeout = time.Second
					out := r.add("out", target, answer)
					r.fire("t", unkeyed(400)...)
					stop := r.start()
					r.sleep(10 * time.Minute)
					r.fire("t", "", "")
					r.sleep(3 * time.Minute)
					status := r.dispatcher.Status()[0]
					stop()
					r.want([]any{len(out.accepted), r.deadNumbers(), len(status.Stuck), status.Failing}, "[361 [] 10 41]")
				})
			})
		}
	}
}

func TestAnEventWhoseCausePassesSoonIsDelivered(t *testing.T) {
	inMemory(t, func(r *rig) {
		locked := func(n int) bool { return n == 1 && time.Since(r.began) < 4*time.Second }
		out := r.add("out", tuned(4, 1), failing(errServer, locked))
		r.fire("t", unkeyed(100)...)
		r.check(r.drain())
		r.wantSorted(out, locked)
	})
}

func TestThePolicyDecidesForAnEventAtFault(t *testing.T) {
	for policy, want := range map[sink.Policy]string{sink.Skip: "[49 [] 1 0]", sink.Retry: "[49 [] 0 1]"} {
		inMemory(t, func(r *rig) {
			target := tuned(4, 1)
			target.OnError = policy
			out := r.add("out", target, failing(errServer, func(n int) bool { return n == 1 }))
			r.fire("t", unkeyed(50)...)
			stop := r.start()
			r.sleep(time.Minute)
			status := r.dispatcher.Status()[0]
			stop()
			r.want([]any{len(out.accepted), r.deadNumbers(), status.Skipped, len(status.Stuck)}, want)
		})
	}
}
