package tracker_test

import (
	"fmt"
	"log"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/triggers/silence/tracker"
)

func Example() {
	silent := make(chan string)
	sensors, err := tracker.New(tracker.Options[string]{
		After:    10 * time.Millisecond,
		OnSilent: func(sensor string) { silent <- sensor },
	})
	if err != nil {
		log.Fatal(err)
	}
	sensors.Start()
	defer sensors.Stop()

	sensors.Touch("boiler")
	fmt.Println(<-silent, "has gone quiet")
	// Output: boiler has gone quiet
}

type watch struct {
	*tracker.Tracker[int]
	t        *testing.T
	onSilent func(key int)

	mu      sync.Mutex
	reports []string
}

func onVirtualTime(t *testing.T, steps func(*watch)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w, began := &watch{t: t, onSilent: func(int) {}}, time.Now()
		var err error
		w.Tracker, err = tracker.New(tracker.Options[int]{
			After: time.Minute, Logger: slog.New(slog.DiscardHandler),
			OnSilent: func(key int) {
				w.mu.Lock()
				w.reports = append(w.reports, fmt.Sprint(key, " at ", time.Since(began)))
				w.mu.Unlock()
				w.onSilent(key)
			},
		})
		if err != nil {
			t.Fatal(err)
		}
		defer w.Stop()
		steps(w)
	})
}

func (w *watch) want(after time.Duration, want ...string) {
	w.t.Helper()
	time.Sleep(after)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	if !slices.Equal(w.reports, want) {
		w.t.Fatalf("reports are %q, want %q", w.reports, want)
	}
	w.reports = nil
}

func TestKeyIsReportedOncePerSilenceAndEvicted(t *testing.T) {
	onVirtualTime(t, func(w *watch) {
		w.Start()
		w.Touch(0)
		w.Touch(1)
		w.want(30 * time.Second)
		w.Touch(0)
		w.want(time.Hour, "1 at 1m0s", "0 at 1m30s")
		if w.Len() != 0 {
			w.t.Errorf("%d keys are left", w.Len())
		}
		w.Touch(1)
		w.want(time.Hour, "1 at 1h1m30s")
	})
}

func TestOverdueKeyIsReportedHoweverLateAndEvenIfTouchedSince(t *testing.T) {
	onVirtualTime(t, func(w *watch) {
		w.Touch(1)
		w.Touch(2)
		w.want(time.Hour)
		w.Touch(1)
		w.CheckNow()
		w.want(time.Minute, "1 at 1h0m0s", "2 at 1h0m0s")
		w.CheckNow()
		w.want(0, "1 at 1h1m0s")
	})
}

func TestStopHoldsReportsUntilStart(t *testing.T) {
	onVirtualTime(t, func(w *watch) {
		w.onSilent = func(int) { w.Stop() }
		w.Start()
		w.Start()
		w.Touch(1)
		w.Touch(2)
		w.want(time.Hour, "1 at 1m0s")
		w.Start()
		w.want(0, "2 at 1h0m0s")
	})
}

func TestCallbackThatBlocksOrPanicsHarmsNothing(t *testing.T) {
	onVirtualTime(t, func(w *watch) {
		w.onSilent = func(key int) {
			if key == 1 {
				time.Sleep(10 * time.Second)
				panic("boom")
			}
		}
		w.Start()
		w.Touch(1)
		w.Touch(2)
		w.want(61*time.Second, "1 at 1m0s")
		w.Touch(3)
		w.want(time.Hour, "2 at 1m10s", "3 at 2m1s")
	})
}

func TestNoGoroutineWhileWaiting(t *testing.T) {
	keys, err := tracker.New(tracker.Options[int]{After: time.Hour, OnSilent: func(int) {}})
	if err != nil {
		t.Fatal(err)
	}
	keys.Start()
	defer keys.Stop()
	keys.Touch(1)
	goleak.VerifyNone(t)
}

func TestIncompleteOptionsAreRefused(t *testing.T) {
	for _, options := range []tracker.Options[int]{{After: time.Second}, {OnSilent: func(int) {}}} {
		if _, err := tracker.New(options); err == nil {
			t.Errorf("%+v was accepted", options)
		}
	}
}
