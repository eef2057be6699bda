package calls_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/calls"
)

var errBoom = errors.New("boom")

func untilInterrupted(ctx context.Context) error {
	<-ctx.Done()
	return ctx.Err()
}

// start makes a call on a goroutine, and returns once that is blocked or has ended.
func start(ctx context.Context, c *calls.Caller, code func(context.Context) error) <-chan error {
	result := make(chan error, 1)
	go func() {
		err := c.Lock(ctx)
		if err == nil {
			err = c.Invoke(ctx, code)
			c.Unlock()
		}
		result <- err
	}()
	synctest.Wait()
	return result
}

func TestOnlyTheTriggersOwnFailureIsACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := calls.NewCaller()
		if err := <-start(t.Context(), &c, func(context.Context) error { return errBoom }); !calls.IsCrash(err) {
			t.Errorf("an error gave %v", err)
		}
		if err := <-start(t.Context(), &c, func(context.Context) error { panic("boom") }); !calls.IsCrash(err) {
			t.Errorf("a panic gave %v", err)
		}

		ctx, cancel := context.WithCancel(t.Context())
		result := start(ctx, &c, untilInterrupted)
		cancel()
		if err := <-result; calls.IsCrash(err) || !errors.Is(err, context.Canceled) {
			t.Errorf("a shutdown gave %v", err)
		}

		result = start(t.Context(), &c, untilInterrupted)
		c.Retire()
		if err := <-result; !errors.Is(err, calls.ErrWorkDropped) {
			t.Errorf("a replacement gave %v", err)
		}
		if c.Count() != 4 || c.InCall() {
			t.Errorf("%d calls are counted, want 4 that have returned", c.Count())
		}
	})
}

func TestReplacementWaitsForTheLastCallButNotForEver(t *testing.T) {
	for _, callTakes := range []time.Duration{time.Second, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			const timeout = time.Minute
			old, next := calls.NewCaller(), calls.NewCaller()
			stopped := make(chan struct{})
			next.StartAfter(stopped)
			oldResult := start(t.Context(), &old, func(context.Context) error {
				time.Sleep(callTakes)
				return nil
			})
			old.Retire()
			go func() {
				defer close(stopped)
				_ = old.AwaitStopped(t.Context(), timeout)
			}()

			began := time.Now()
			nextErr := <-start(t.Context(), &next, func(context.Context) error { return nil })
			if waited := time.Since(began); waited != min(callTakes, timeout) {
				t.Errorf("after a call of %v, the replacement waited %v", callTakes, waited)
			}
			if old.IsAbandoned() != (callTakes > timeout) {
				t.Errorf("after a call of %v, abandoned is %v", callTakes, old.IsAbandoned())
			}
			if err := errors.Join(nextErr, <-oldResult); err != nil {
				t.Error(err)
			}
		})
	}
}

func TestWatchFindsAStuckCallAndThenInterruptsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limits := calls.Limits{SlowAfter: 8 * time.Second, CallTimeout: 20 * time.Second}
		c := calls.NewCaller()
		var watch calls.Watch
		result := start(t.Context(), &c, untilInterrupted)
		for check := 1; check <= 21; check++ {
			if len(result) > 0 {
				t.Fatalf("the call was interrupted before check %d", check)
			}
			if slow := watch.NoteBusy(&c, limits); slow != (check >= 8) {
				t.Fatalf("at check %d, slow is %v", check, slow)
			}
			synctest.Wait()
		}
		if err := <-result; !calls.IsCrash(err) || !strings.Contains(err.Error(), "longer than 20s") {
			t.Errorf("the call gave %v", err)
		}
		watch.NoteIdle()
		if watch.StuckFor() != 0 {
			t.Errorf("an idle trigger is stuck for %v", watch.StuckFor())
		}
	})
}

func TestWatchSparesATriggerWhoseCallsAreQuick(t *testing.T) {
	limits := calls.Limits{SlowAfter: 80 * time.Millisecond, CallTimeout: time.Minute}
	for callsPerCheck, wantSlow := range map[int]bool{2: true, 100: false} {
		c := calls.NewCaller()
		var watch calls.Watch
		slow := false
		for range 20 {
			for range callsPerCheck {
				_ = c.Invoke(t.Context(), func(context.Context) error { return nil })
			}
			slow = watch.NoteBusy(&c, limits) || slow
		}
		if slow != wantSlow {
			t.Errorf("with %d calls in each %v, slow is %v", callsPerCheck, limits.CheckPeriod(), slow)
		}
	}
}
