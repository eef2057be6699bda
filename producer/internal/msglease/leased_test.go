package msglease

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const testLease, testQuiet = 10 * time.Second, 2 * time.Second

type rig struct {
	*Holder[int]
	t *testing.T
}

func inBubble(t *testing.T, test func(r rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		h := NewHolder[int](Options{MaxMessages: 2, Quiet: testQuiet, Logger: slog.New(slog.DiscardHandler)}.WithDefaults())
		h.SetLease(testLease)
		test(rig{h, t})
	})
}

func (r rig) add(id string, published time.Time) *Delivery[int] {
	d := &Delivery[int]{Message: &producer.Message{ID: id, Time: published}, RenewAt: time.Now()}
	r.Add(d)
	return d
}

// listen passes time, calling each after every tick, and returns the backlog at the end.
func (r rig) listen(period time.Duration, each ...func()) producer.Backlog {
	for range period / Tick {
		time.Sleep(Tick)
		r.Listened()
		for _, f := range each {
			f()
		}
		r.Heard()
	}
	backlog, _ := r.Backlog(-1)
	return backlog
}

func (r rig) wantCaughtUpAfter(period time.Duration) {
	r.t.Helper()
	if r.listen(period - Tick).CaughtUp {
		r.t.Fatalf("caught up before %v", period)
	}
	if !r.listen(4 * Tick).CaughtUp {
		r.t.Fatalf("not caught up after %v", period)
	}
}

func (r rig) due(wait time.Duration) []*Delivery[int] {
	ctx, cancel := context.WithTimeout(r.t.Context(), wait)
	defer cancel()
	due, _ := r.Due(ctx, 10)
	return due
}

func TestQuietCountsOnlyAfterUnknownLeasesHaveRunOut(t *testing.T) {
	inBubble(t, func(r rig) {
		r.listen(testLease)
		r.Connected()
		r.wantCaughtUpAfter(testLease + testQuiet)
	})
}

func TestOldArrivalBeginsTheQuietPeriodAgain(t *testing.T) {
	inBubble(t, func(r rig) {
		r.listen(testLease + time.Second)
		r.Done(r.add("old", time.Now().Add(-time.Hour)))
		r.wantCaughtUpAfter(testQuiet)
	})
}

func TestMessageThatWasGivenBackIsWaitedFor(t *testing.T) {
	inBubble(t, func(r rig) {
		d := r.add("old", time.Now().Add(-time.Hour))
		r.listen(time.Minute)
		r.Expect(d, 30*time.Second)
		r.Done(d)
		r.wantCaughtUpAfter(30*time.Second + testQuiet)
	})
}

func TestSilenceWithoutRoomProvesNothing(t *testing.T) {
	inBubble(t, func(r rig) {
		r.listen(5 * time.Second)
		a, b := r.add("new", time.Now()), r.add("newer", time.Now())
		if r.listen(time.Hour).CaughtUp {
			r.t.Fatal("caught up, although an older message could not have come")
		}
		r.Done(a, b)
		r.wantCaughtUpAfter(testQuiet + Tick)
	})
}

func TestSlowClockNeitherHidesABacklogNorStopsALiveStream(t *testing.T) {
	inBubble(t, func(r rig) {
		const skew = time.Hour
		published := time.Now().Add(skew - 30*time.Minute)
		if r.listen(30*time.Second, func() {
			published = published.Add(5 * time.Second)
			r.Done(r.add("backlog", published))
		}).CaughtUp {
			r.t.Fatal("caught up in the middle of a backlog")
		}
		backlog := r.listen(5*time.Second, func() { r.Done(r.add("live", time.Now().Add(skew))) })
		if lag := time.Since(backlog.CaughtUpTo); lag > testQuiet+time.Second || lag < 0 {
			r.t.Fatalf("a live stream lags by %v", lag)
		}
	})
}

func TestRestDoublesUpToItsLimit(t *testing.T) {
	inBubble(t, func(r rig) {
		for _, want := range []int{1, 2, 4, 8, 16, 32, 60, 60} {
			began := time.Now()
			r.Rest(r.add("same", began))
			r.Done(r.due(time.Hour)...)
			if got := time.Since(began); got != time.Duration(want)*time.Second {
				r.t.Fatalf("rested for %v, want %ds", got, want)
			}
		}
	})
	if got := Doubled(time.Second, 1000, math.MaxInt64); got != math.MaxInt64 {
		t.Errorf("doubling overflowed to %v", got)
	}
}

func TestVerdictWaitsForARenewalInFlight(t *testing.T) {
	inBubble(t, func(r rig) {
		d := r.add("a", time.Now())
		r.Renewals()
		r.Settle(d, producer.Redeliver, "")
		if len(r.due(time.Second)) > 0 {
			r.t.Fatal("a nack could be undone by the renewal")
		}
		r.Renewed(d, time.Now())
		if len(r.due(time.Second)) != 1 || len(r.Renewals()) > 0 {
			r.t.Fatal("the message is not due, or is renewed while it is being settled")
		}
	})
}

func TestReleaseReportsCommitsThatNeverLanded(t *testing.T) {
	inBubble(t, func(r rig) {
		r.Settle(r.add("committed", time.Now()), producer.Commit, "")
		r.add("undecided", time.Now())
		go r.Dispatch(r.t.Context(), 2, 1, func(due []*Delivery[int]) {
			r.Report(Settling, errors.New("refused"))
			r.Retry(due[0])
		})
		err := r.Release(r.t.Context())
		if err == nil || err.Error() != "1 settled messages may be delivered again: refused" {
			r.t.Fatalf("got %v", err)
		}
	})
}

func TestClipKeepsWholeCharacters(t *testing.T) {
	if got := Clip("\xff"+strings.Repeat("é", 10), 8); got != "\uFFFDéé" {
		t.Errorf("got %q", got)
	}
}
