package service

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A drain decides when a run with --drain is over: once every stream's unit has caught up and stopped, and then every
// sink is idle.
type drain struct {
	// timeout is how long it waits for a unit that cannot start, or a store that cannot be reached.
	timeout time.Duration
	member  interface {
		age() time.Duration
		silentTooLong(cluster.Node) bool
	}
	counter interface{ Totals() counts.Totals }
	status  interface{ runnerStatus() triggers.Status }
}

// finish is called after each pass of the reconciler. It returns at once while any trigger has work left. After that it
// waits for the sinks, and reports that the drain is over.
func (d *drain) finish(ctx context.Context, state *nodeState, view cluster.View) (over bool, err error) {
	if state.plan == nil {
		return false, nil
	}
	var errs []error
	var dispatchers []*sink.Dispatcher
	for _, key := range slices.Sorted(maps.Keys(state.plan.specs)) {
		switch u, blocked := state.units[key], state.blocked[key]; {
		case u == nil && blocked != nil && d.member.age() >= d.timeout && !d.ownerIsSilent(view, key):
			errs = append(errs, fmt.Errorf("gave up after %v: %s: %w", d.timeout, key, blocked))
		case u == nil, u.stopping.Load():
			return false, nil
		case u.dispatcher != nil:
			dispatchers = append(dispatchers, u.dispatcher)
		case u.isDone():
			errs = append(errs, u.err)
		default:
			return false, nil
		}
	}
	err = errors.Join(errs...)
	if err != nil && d.status.runnerStatus().StoreErr != nil {
		return true, err // the sinks need the store too, so waiting for them would only double the timeout
	}
	return true, errors.Join(err, d.waitForSinks(ctx, dispatchers))
}

// ownerIsSilent reports that a lease is held by a node that has stopped renewing it. Such a lease will soon be free, so
// it is worth waiting for past the timeout.
func (d *drain) ownerIsSilent(view cluster.View, lease string) bool {
	return slices.ContainsFunc(view.Nodes, func(other cluster.Node) bool {
		return other.ID == view.Owners[lease] && d.member.silentTooLong(other)
	})
}

// waitForSinks waits until all the sinks are idle at once. One sink's output is an event for another, which may have
// been idle already, so it repeats until a round in which no event was stored.
func (d *drain) waitForSinks(ctx context.Context, dispatchers []*sink.Dispatcher) error {
	for {
		before := d.counter.Totals().Events
		errs := make([]error, len(dispatchers))
		var waiting sync.WaitGroup
		for i, dispatcher := range dispatchers {
			waiting.Go(func() { errs[i] = dispatcher.WaitUntilIdle(ctx) })
		}
		waiting.Wait()
		if d.counter.Totals().Events == before || ctx.Err() != nil {
			return errors.Join(errs...)
		}
	}
}
