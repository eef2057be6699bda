// Package tasks owns the goroutines of one runner, and spaces out the restarts of those that fail.
package tasks

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// A Group runs goroutines under two contexts, which a shutdown ends one after the other:
//
//   - Background ends when the shutdown begins. It is for whatever starts new work: timers, loops, probes, and the
//     reading of parked messages and dead letters.
//   - Work ends once the messages in flight are stored and acknowledged. It is for calls of triggers, and commits.
//
// A Group is safe for concurrent use.
type Group struct {
	work, background         context.Context
	stopWork, stopBackground context.CancelFunc
	launchersStopped         atomic.Bool
	running                  sync.WaitGroup
}

// NewGroup returns a group with no goroutines.
func NewGroup() *Group {
	g := new(Group)
	g.work, g.stopWork = context.WithCancel(context.Background())
	g.background, g.stopBackground = context.WithCancel(g.work)
	return g
}

// Work returns the context that StopWork ends.
func (g *Group) Work() context.Context { return g.work }

// Background returns the context that StopBackground ends.
func (g *Group) Background() context.Context { return g.background }

// Go runs a task with the Work context.
func (g *Group) Go(task func(context.Context)) {
	g.running.Go(func() { task(g.work) })
}

// GoBackground runs a task with the Background context, unless that has already ended.
func (g *Group) GoBackground(task func(context.Context)) {
	if g.background.Err() == nil {
		g.running.Go(func() { task(g.background) })
	}
}

// Launcher returns a function that runs a task on a new goroutine each time it is called, until StopLaunchers. Unlike
// Go it does not allocate, which matters for a task that may start once for each message.
func (g *Group) Launcher(task func()) (launch func()) {
	run := func() {
		defer g.running.Done()
		task()
	}
	return func() {
		if !g.launchersStopped.Load() {
			g.running.Add(1)
			go run()
		}
	}
}

// StopBackground ends the Background context.
func (g *Group) StopBackground() { g.stopBackground() }

// StopLaunchers makes the functions that Launcher has returned do nothing.
func (g *Group) StopLaunchers() { g.launchersStopped.Store(true) }

// minWait is how long StopWork waits even if its context has ended, so that a task which is about to return is not
// reported as stuck.
const minWait = time.Second

// StopWork ends both contexts and waits for every task. It reports false if some are still running when ctx ends.
//
// A sync.WaitGroup must not grow from zero during a wait. The owner must therefore keep one task running until the Work
// context ends, and start none from outside the group after that.
func (g *Group) StopWork(ctx context.Context) (returned bool) {
	g.stopWork()
	done := make(chan struct{})
	go func() {
		g.running.Wait()
		close(done)
	}()
	select {
	case <-done:
		return true
	case <-time.After(minWait):
		return chans.IsClosed(done) || chans.Receive(ctx, done) == nil
	}
}
