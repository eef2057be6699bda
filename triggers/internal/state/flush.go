package state

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
)

// ErrNotStored is what Flush and AwaitTimers return if their context ends first.
var ErrNotStored = errors.New("a trigger's latest state and events are not stored yet")

// Flush returns once the results of the calls so far are stored. While the state is not available there are none.
func (c *Committer) Flush(ctx context.Context) error {
	dropped := c.shard.Dropped()
	if dropped == nil || chans.IsClosed(dropped) {
		return nil
	}
	return c.wait(ctx, 0, dropped)
}

// AwaitTimers is Flush, and also waits for the timers that are due by a time to fire. It does not wait for one that
// must wait for its stream. If a timer has crashed the trigger and has attempts left, that crash is the error.
func (c *Committer) AwaitTimers(ctx context.Context, dueBy time.Time) error {
	return c.wait(ctx, dueBy.UnixNano(), c.stopped)
}

// wait hands a request to Run and waits for the answer. It returns nil if needless is closed before Run takes it.
func (c *Committer) wait(ctx context.Context, dueBy int64, needless <-chan struct{}) error {
	result := make(chan error, 1)
	select {
	case c.requests <- waitRequest{dueBy, result}:
	case <-needless:
		return nil
	case <-ctx.Done():
		return ErrNotStored
	}
	select {
	case err := <-result:
		if err != nil {
			return c.named(err)
		}
		return nil
	case <-ctx.Done():
		return ErrNotStored
	}
}

// A waitRequest is answered after a commit that began after it was taken.
type waitRequest struct {
	dueBy  int64 // in nanoseconds since 1970, or zero to wait for no timer
	result chan<- error
}

type waitRequests []waitRequest

// answer is called after a commit. It answers and removes the requests that have no timer left to wait for.
func (w *waitRequests) answer(timers schedule) {
	*w = slices.DeleteFunc(*w, func(request waitRequest) bool {
		switch {
		case request.dueBy == 0:
			request.result <- nil
		case timers.firing, timers.next != 0 && timers.next <= request.dueBy:
			return false
		default:
			request.result <- timers.failure
		}
		return true
	})
}

func (w *waitRequests) failAll(err error) {
	for _, request := range *w {
		request.result <- err
	}
}
