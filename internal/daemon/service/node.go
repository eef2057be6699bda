package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
)

// reconcilePeriod is how soon a node follows what other nodes and commands have changed in the store.
const reconcilePeriod = 250 * time.Millisecond

// A node is one life of the daemon as a member of its cluster. It has two goroutines: one renews its membership, and
// the caller of run drives its reconciler.
type node struct {
	member     *membership
	reconciler *reconciler
	drain      *drain // nil unless the run is a drain
	metrics    interface{ OnLapse() }
	log        *slog.Logger

	// untilRollback ends when the store goes back from where this node's catalog was read.
	untilRollback context.Context
	// Each of these asks for a pass of the reconciler ahead of time.
	reloaded, catalogChanged <-chan struct{}
}

// run works until ctx ends, a drain is over, or the node ends early. It returns once all the units have stopped. After
// an early end they were aborted, and the error is [cluster.ErrLapsed] or errRolledBack.
func (n *node) run(ctx context.Context) error {
	aliveCtx := n.member.alive()
	n.reconciler.publish()
	defer n.member.leave()
	defer context.AfterFunc(n.untilRollback, func() { n.member.end(errRolledBack) })()

	// Renewals do not stop with ctx. The units need their leases until they have finished the work in flight.
	renewCtx, stopRenewing := context.WithCancel(aliveCtx)
	var renewing sync.WaitGroup
	defer renewing.Wait()
	defer stopRenewing()
	renewing.Go(func() { n.member.keepRenewing(renewCtx) })

	reconcileCtx, stopReconciling := context.WithCancel(ctx)
	defer stopReconciling()
	defer context.AfterFunc(aliveCtx, stopReconciling)()
	err := n.keepReconciling(reconcileCtx)
	if errors.Is(context.Cause(aliveCtx), cluster.ErrLapsed) {
		n.metrics.OnLapse()
		n.log.Error("this node's lease has lapsed, so it drops its work and joins again", "node", n.member.id())
	}

	n.member.announceLeaving()
	err = errors.Join(err, n.reconciler.stopAll())
	return cmp.Or(context.Cause(aliveCtx), err)
}

// keepReconciling makes one pass after another until ctx ends, or a drain is over.
func (n *node) keepReconciling(ctx context.Context) error {
	tick := time.NewTicker(min(reconcilePeriod, n.member.member.Period()))
	defer tick.Stop()
	lastSuccess := time.Now()
	for {
		err := n.reconciler.reconcile(ctx)
		state := n.reconciler.publish()
		if err == nil {
			lastSuccess = time.Now()
		} else if ctx.Err() == nil {
			n.log.Debug("cannot follow the store just now", "error", err)
		}

		if n.drain != nil && ctx.Err() == nil {
			if err != nil && time.Since(lastSuccess) >= n.drain.timeout {
				return fmt.Errorf("gave up after %v: store: %w", n.drain.timeout, err)
			}
			if over, err := n.drain.finish(ctx, state, n.reconciler.view); over {
				return err
			}
		}

		select {
		case <-tick.C:
		case <-n.reconciler.unitDone:
		case <-n.reloaded:
		case <-n.catalogChanged:
		case <-ctx.Done():
			if n.drain != nil {
				return ctx.Err()
			}
			return nil
		}
	}
}
