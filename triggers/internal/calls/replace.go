package calls

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// StartAfter makes Lock wait until stopped is closed, which must mean that the previous definition of the trigger has
// stopped. Their calls would otherwise overlap, and their results could be stored out of order. It must be called
// before any other method.
func (c *Caller) StartAfter(stopped <-chan struct{}) { c.predecessor = stopped }

// AwaitPredecessor waits for the channel that was given to StartAfter, if there was one.
func (c *Caller) AwaitPredecessor(ctx context.Context) error {
	if c.predecessor == nil {
		return nil
	}
	return chans.Receive(ctx, c.predecessor)
}

// Retire marks the definition as replaced or removed, and interrupts its call. It must be called at most once.
func (c *Caller) Retire() {
	close(c.retired)
	c.cancelCall(ErrWorkDropped)
}

// Retired is closed by Retire.
func (c *Caller) Retired() <-chan struct{} { return c.retired }

// IsRetired reports whether Retire has been called.
func (c *Caller) IsRetired() bool { return chans.IsClosed(c.retired) }

// LockBatch begins a series of calls that ends with a write of its own, such as the deletion of the parked messages
// that were handled. AwaitStopped waits for UnlockBatch, or the next definition would handle those messages again.
// LockBatch fails as Await does, and comes before the call lock.
func (c *Caller) LockBatch(ctx context.Context) error { return c.Await(ctx, c.batchLock) }

// UnlockBatch ends the series.
func (c *Caller) UnlockBatch() { c.batchLock.Unlock() }

// AwaitStopped returns once the definition is retired and its last call has queued its result. A call that has not done
// so within the timeout is abandoned, so that a trigger which ignores its context cannot block its replacement.
func (c *Caller) AwaitStopped(ctx context.Context, timeout time.Duration) error {
	<-c.retired
	if err := c.AwaitPredecessor(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for _, lock := range []chans.Mutex{c.batchLock, c.callLock} {
		if lock.Lock(ctx) == nil {
			lock.Unlock()
		} else {
			c.abandoned.Store(true)
		}
	}
	return nil
}

// IsAtRest reports that the definition is the current one, is in no call, and waits for no predecessor.
func (c *Caller) IsAtRest() bool {
	return !c.IsRetired() && !c.InCall() && (c.predecessor == nil || chans.IsClosed(c.predecessor))
}

// IsAbandoned reports that AwaitStopped has given up on a call, so the next definition may already be running.
func (c *Caller) IsAbandoned() bool { return c.abandoned.Load() }
