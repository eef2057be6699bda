package sink_test

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A trouble answers the nth call for a bad event.
type trouble func(ctx context.Context, n int64) error

func hanging(ctx context.Context, _ int64) error {
	<-ctx.Done()
	return ctx.Err()
}

func slowly(wait time.Duration, err error) trouble {
	return func(context.Context, int64) error {
		time.Sleep(wait)
		return err
	}
}

// once has the first call draw an unexplained error, and the others the trouble.
func once(then trouble) trouble {
	return func(ctx context.Context, n int64) error {
		if n == 1 {
			return errServer
		}
		return then(ctx, n)
	}
}

// delayOfGoodEvents fires a bad event, and then bursts of good ones on other keys. It adds up how much longer the
// bursts take than one did before the bad event came.
func (r *rig) delayOfGoodEvents(target sink.Target, answer trouble, burst []string) (delay time.Duration) {
	var badCalls, good, lastGood atomic.Int64
	r.add("out", target, func(ctx context.Context, batch *sink.Batch) error {
		if string(batch.Events[0].Key) == "bad" {
			return answer(ctx, badCalls.Add(1))
		}
		time.Sleep(20 * time.Millisecond)
		good.Add(int64(len(batch.Events)))
		lastGood.Store(int64(time.Since(r.began)))
		return nil
	})
	defer r.start()()
	timeBurst := func() time.Duration {
		began := time.Since(r.began)
		r.fire("t", burst...)
		r.sleep(13 * time.Second)
		r.want(good.Swap(0), len(burst))
		return time.Duration(lastGood.Load()) - began
	}
	usual := timeBurst()
	r.fire("t", "bad")
	for range 8 {
		delay += max(timeBurst()-usual, 0)
	}
	return delay
}

func TestAFailingEventDelaysOtherKeysOnlyBriefly(t *testing.T) {
	troubles := map[string]trouble{
		"500 and then timeouts": once(hanging),
		"500 and timeouts by turns": func(ctx context.Context, n int64) error {
			if n%2 == 1 {
				return errServer
			}
			return hanging(ctx, n)
		},
		"slow 500":                 once(slowly(25*time.Second, errServer)),
		"slow refusal":             once(slowly(25*time.Second, sink.Refused(errServer))),
		"500 that asks for a wait": once(slowly(0, sink.RetryAfter(errServer, 20*time.Second))),
		"503 that asks for a wait": once(slowly(0, sink.RetryAfter(sink.Unavailable(errServer), 20*time.Second))),
	}
	for name, answer := range troubles {
		for _, c := range []struct {
			concurrency, batchSize, events, keys int
			policy                               sink.Policy
		}{
			{16, 1, 100, 4, sink.DeadLetter}, {16, 1, 100, 4, sink.Retry}, {4, 1, 2, 2, sink.DeadLetter},
			{4, 100, 200, 10, sink.DeadLetter},
		} {
			t.Run(fmt.Sprint(name, c), func(t *testing.T) {
				t.Parallel()
				inMemory(t, func(r *rig) {
					target := tuned(c.concurrency, c.batchSize)
					target.OnError = c.policy
					if delay := r.delayOfGoodEvents(target, answer, keyed(c.events, c.keys)); delay > 2200*time.Millisecond {
						r.Errorf("good events were delayed by %v", delay)
					}
				})
			})
		}
	}
}

func TestAFlowOfSlowBadEventsDoesNotThrottleOtherKeys(t *testing.T) {
	inMemory(t, func(r *rig) {
		var good atomic.Int64
		r.add("out", tuned(64, 1), func(_ context.Context, batch *sink.Batch) error {
			if len(batch.Events[0].Key) == 0 {
				time.Sleep(3 * time.Second)
				return errServer
			}
			time.Sleep(200 * time.Millisecond)
			good.Add(1)
			return nil
		})
		r.fire("t", keyed(800, 4)...) // These take 40 seconds by themselves.
		defer r.start()()
		for range 22 {
			r.fire("t", "")
			r.sleep(2 * time.Second)
		}
		r.want(good.Load(), 800)
	})
}

func TestEventsThatAreRefusedForEverLeaveRoomForOthers(t *testing.T) {
	inMemory(t, func(r *rig) {
		target := tuned(4, 1)
		target.OnError = sink.Retry
		var good atomic.Int64
		r.add("out", target, func(_ context.Context, batch *sink.Batch) error {
			if numberOf(batch.Events[0]) > 20 {
				good.Add(1)
				return nil
			}
			time.Sleep(25 * time.Second)
			return sink.Permanent(errServer)
		})
		r.fire("t", unkeyed(20)...)
		defer r.start()()
		r.sleep(10 * time.Minute)
		r.fire("t", unkeyed(10)...)
		r.sleep(time.Second)
		r.want(good.Load(), 10)
	})
}

func TestRechecksWaitAsLongAsTheSinkAsks(t *testing.T) {
	const wait = 7 * time.Second
	for _, batchSize := range []int{1, 10} {
		inMemory(t, func(r *rig) {
			var attempts []time.Time
			out := r.add("out", tuned(4, batchSize), func(_ context.Context, batch *sink.Batch) error {
				errs := make(sink.EventErrors, len(batch.Events))
				if i := slices.IndexFunc(batch.Events, func(e persist.Event) bool { return numberOf(e) == 2 }); i >= 0 {
					attempts = append(attempts, time.Now())
					errs[i] = sink.RetryAfter(errServer, wait)
				}
				return errs
			})
			r.fire("t", unkeyed(5)...)
			stop := r.start()
			for range 60 {
				r.sleep(2 * time.Second)
				r.fire("t", "")
			}
			stop()
			r.wantSorted(out, func(n int) bool { return n == 2 })
			for i := 1; i < len(attempts); i++ {
				if gap := attempts[i].Sub(attempts[i-1]); gap < wait {
					r.Errorf("attempt %d came after %v", i+1, gap)
				}
			}
		})
	}
}
