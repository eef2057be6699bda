package sqlstore

import (
	"context"
	"errors"
)

var errOutdated = errors.New("the store has gone back in time since the events were read")

type outdatedKey struct{}

// UnlessOutdated returns the context for one delivery of events to a sink. A write made with it is refused if outdated
// reports that the store has been rolled back since those events were read.
//
// This is not a [Fence], and has nothing to do with leases. It travels in the context because the write is made by code
// that the dispatcher does not own: a user's sink, through a store of the user's choosing, which may wrap a built-in
// one. The context is the only value that all of those pass on.
func UnlessOutdated(ctx context.Context, outdated func() bool) context.Context {
	return context.WithValue(ctx, outdatedKey{}, outdated)
}

func checkUpToDate(ctx context.Context) error {
	if outdated, ok := ctx.Value(outdatedKey{}).(func() bool); ok && outdated() {
		return errOutdated
	}
	return nil
}
