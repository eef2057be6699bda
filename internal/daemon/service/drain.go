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
	"github.com/triggerd/triggerd/sink"
)

// finishDrain follows a step of steering. Once the triggers have finished it waits for the sinks, and reports that the
// drain is over.
func (n *node) finishDrain(ctx context.Context, stepErr error, lastWorked time.Time) (over bool, err error) {
	patience := n.config.DrainTimeout
	if stepErr != nil && time.Since(lastWorked) >= patience {
		return true, fmt.Errorf("gave up after %v: store: %w", patience, stepErr)
	}
	if n.plan == nil {
		return false, nil
	}
	var errs []error
	var dispatchers []*sink.Dispatcher
	for _, key := range slices.Sorted(maps.Keys(n.plan.specs)) {
		switch u, blocked := n.units[key], n.blocked[key]; {
		case u == nil && blocked != nil && time.Since(n.joined) >= patience && !n.ownerIsSilent(key):
			errs = append(errs, fmt.Errorf("gave up after %v: %s: %w", patience, key, blocked))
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
	if err = errors.Join(errs...); err != nil && n.Streams().StoreErr != nil {
		return true, err // the sinks have no store either
	}
	return true, errors.Join(err, n.waitForSinks(ctx, dispatchers))
}

// ownerIsSilent reports that a lease is held by a node that has stopped renewing it, and so is worth waiting for.
func (n *node) ownerIsSilent(lease string) bool {
	return slices.ContainsFunc(n.view.Nodes, func(other cluster.Node) bool {
		return other.ID == n.view.Owners[lease] && other.Silent > 4*n.member.Period()
	})
}

// waitForSinks repeats until a round in which no sink has stored an output for another.
func (n *node) waitForSinks(ctx context.Context, dispatchers []*sink.Dispatcher) error {
	for {
		before := n.events.Load()
		errs := make([]error, len(dispatchers))
		var waiting sync.WaitGroup
		for i, d := range dispatchers {
			waiting.Go(func() { errs[i] = d.WaitUntilIdle(ctx) })
		}
		if waiting.Wait(); n.events.Load() == before || ctx.Err() != nil {
			return errors.Join(errs...)
		}
	}
}
