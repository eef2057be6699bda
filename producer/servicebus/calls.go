package servicebus

import (
	"context"

	"golang.org/x/sync/semaphore"
)

const maxCalls = 1 << 30

// calls keeps a receiver from being closed under a call. The SDK would take the call's failure for a lost connection
// and open the receiver again, after which nothing can close it.
type calls struct{ slots *semaphore.Weighted }

func newCalls() calls { return calls{semaphore.NewWeighted(maxCalls)} }

// begin must come before the choice of a receiver. It waits no longer than a closing takes.
func (c calls) begin() (end func()) {
	_ = c.slots.Acquire(context.Background(), 1) // which never ends
	return func() { c.slots.Release(1) }
}

// without runs a closing once no call is under way, or has waited closeTimeout for that.
func (c calls) without(closing func()) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	if c.slots.Acquire(ctx, maxCalls) == nil {
		defer c.slots.Release(maxCalls)
	}
	closing()
}
