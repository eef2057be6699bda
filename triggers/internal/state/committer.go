package state

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/triggers/internal/calls"
	"github.com/triggerd/triggerd/triggers/internal/tasks"
)

// After a commit of busyCommit messages, more are sure to be coming, so the next commit waits for busyPause. A busy key
// is written once for each commit, so fewer commits are much less work.
const (
	busyCommit = 100
	busyPause  = 20 * time.Millisecond
)

// A Committer restores a shard from the store and commits it. Only one commit is in flight at a time, and it carries
// whatever the calls since the last one have done. A Committer is safe for concurrent use.
type Committer struct {
	shared *Shared
	config *Config
	shard  *Shard
	timers *Timers
	loader loader // belongs to Run

	requests chan waitRequest
	stopped  chan struct{}         // closed when Run returns
	reload   atomic.Pointer[error] // why the state must be restored again, or nil
	failure  atomic.Pointer[error] // why the state is not available, or nil
}

func newCommitter(shared *Shared, config *Config, shard *Shard, timers *Timers) *Committer {
	return &Committer{
		shared: shared, config: config, shard: shard, timers: timers, loader: loader{shared: shared, config: config},
		requests: make(chan waitRequest), stopped: make(chan struct{}),
	}
}

// Run restores the state and commits it, until ctx ends or the trigger's definition is retired. After a failed commit,
// memory is ahead of the store, so it restores the state again.
func (c *Committer) Run(ctx context.Context) {
	defer close(c.stopped)
	defer c.loader.suspendStreams(false)
	caller := c.config.Caller
	// The previous definition may have one more commit to make, which this one must find in the store.
	if caller.AwaitPredecessor(ctx) != nil {
		return
	}
	var restarts tasks.Restarts
	for !caller.IsRetired() {
		started := time.Now()
		err := c.Restore(ctx)
		if err == nil {
			err = c.keepCommitting(ctx)
		}
		if ctx.Err() != nil || caller.IsRetired() {
			return
		}
		c.failure.Store(new(c.named(err)))
		if calls.IsCrash(err) {
			_ = c.config.Status.AwaitRestart(ctx, caller) // Restore looks at ctx and at the hold.
			continue
		}
		c.config.Logger.Error("the trigger's state will be restored again", contain.Attr(err))
		if !restarts.Wait(ctx, started) {
			return
		}
	}
}

// Restore loads the stored state, starts the trigger, and installs the result in the shard. It waits while the trigger
// is held. Apart from Run, only a simulation calls it.
func (c *Committer) Restore(ctx context.Context) error {
	caller := c.config.Caller
	c.loader.suspendStreams(false) // A held trigger is not waiting for the store, and may be held for days.
	if err := c.config.Status.AwaitResume(ctx, caller); err != nil {
		return err
	}
	c.reload.Store(nil)
	table, err := c.loader.load(ctx)
	if err != nil {
		return err
	}
	c.timers.reset()

	if err := caller.Lock(ctx); err != nil {
		return err
	}
	start := &Txn{shard: c.shard, table: table} // not the shard's own, which would keep the room for all of its writes
	defer start.End()
	change, err := c.config.Trigger.Start(ctx, start)
	if err != nil {
		if calls.IsCrash(err) {
			c.config.Trigger.NoteCrash(err)
		}
		return fmt.Errorf("start: %w", err)
	}
	return c.shard.install(start, change)
}

// keepCommitting commits whenever there is something to commit, and has timers fired as they come due. The shard's
// table has been dropped when it returns.
func (c *Committer) keepCommitting(ctx context.Context) error {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var waiting waitRequests
	defer waiting.failAll(errors.New("its state could not be stored"))
	defer c.shard.drop()
	for {
		if cause := c.reload.Load(); cause != nil {
			return *cause
		}
		// The timers are looked at before the results are taken. If no round is under way now, the commit therefore has
		// the result of every timer that has fired, which is what the waiting requests are told.
		timers := c.timers.startRoundIfDue()
		last := c.config.Caller.IsRetired()
		messages, err := c.commit(ctx, last)
		if err != nil || last {
			return err
		}
		// The failure is cleared here and not after Restore, or a commit that always fails would look like a recovery.
		c.failure.Store(nil)
		waiting.answer(timers)
		if messages >= busyCommit {
			_ = retry.Sleep(c.shared.Tasks.Background(), busyPause) // A shutdown cuts the pause short.
		}

		var timerDue <-chan time.Time
		if timers.next != 0 {
			alarm.Reset(time.Unix(0, timers.next).Sub(c.timers.Now().Wall))
			timerDue = alarm.C
		}
		select {
		case <-timerDue:
		case <-c.shard.wakeups():
		case <-c.config.Caller.Retired():
		case request := <-c.requests:
			waiting = append(waiting, request)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// commit stores the shard's pending results, and confirms or fails their messages, which it counts.
func (c *Committer) commit(ctx context.Context, last bool) (messages int, err error) {
	taken, more := c.shard.takePending(last)
	defer c.shared.Results.Add(-taken.counted)
	if taken.change.Batch().Len() > 0 {
		if err := c.shared.Writer.Write(ctx, taken.change); err != nil {
			c.shared.Acks.Fail(taken.seqs...)
			return 0, err
		}
	}
	if len(taken.seqs) > 0 {
		c.shared.Acks.Confirm(taken.seqs...)
	}
	if more {
		c.shard.Wake()
	}
	return len(taken.seqs), nil
}

// CommitNow makes one commit, for a simulation.
func (c *Committer) CommitNow(ctx context.Context) error {
	_, err := c.commit(ctx, false)
	return err
}

// Reload has the state in memory dropped and restored, as when the store has lost commits.
func (c *Committer) Reload(cause error) {
	c.reload.Store(&cause)
	c.shard.Wake()
}

// Err says why the state cannot be restored or committed. It is nil again after the next good commit.
func (c *Committer) Err() error {
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (c *Committer) named(err error) error { return fmt.Errorf("trigger %q: %w", c.config.Name, err) }
