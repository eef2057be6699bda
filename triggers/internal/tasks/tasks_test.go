package tasks_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

func TestBackgroundEndsBeforeWork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := tasks.NewGroup()
		var running atomic.Int64
		task := func(ctx context.Context) {
			running.Add(1)
			<-ctx.Done()
			running.Add(-1)
		}
		g.Go(task)
		g.GoBackground(task)
		g.StopBackground()
		g.GoBackground(func(context.Context) { t.Error("a background task started after the stop") })
		synctest.Wait()
		if got := running.Load(); got != 1 {
			t.Errorf("%d tasks are running, want only the one that does work", got)
		}
		if !g.StopWork(t.Context()) || running.Load() != 0 {
			t.Error("StopWork did not wait for the work")
		}
	})
}

func TestStopWorkReportsATaskThatIgnoresItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := tasks.NewGroup()
		release := make(chan struct{})
		defer close(release)
		launches := 0
		launch := g.Launcher(func() {
			launches++
			<-release
		})
		launch()
		g.StopLaunchers()
		launch()
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if g.StopWork(ctx) {
			t.Error("StopWork reported that the task had returned")
		}
		synctest.Wait()
		if launches != 1 {
			t.Errorf("the task was launched %d times, want 1", launches)
		}
	})
}

func TestRestartsBackOffUntilAHealthyRun(t *testing.T) {
	var restarts tasks.Restarts
	var wait time.Duration
	for range 10 {
		wait = restarts.Next(time.Now())
	}
	if wait < tasks.MaxBackoff/2 {
		t.Errorf("the tenth restart waits %v", wait)
	}
	if wait := restarts.Next(time.Now().Add(-time.Hour)); wait > 2*tasks.MinBackoff {
		t.Errorf("the restart after an hour's run waits %v", wait)
	}
}
