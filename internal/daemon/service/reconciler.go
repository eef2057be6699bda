package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/sqlstore/sinkcursors"
)

// reconcilePeriod is how soon a node follows what other nodes and commands have changed in the store.
const reconcilePeriod = 250 * time.Millisecond

// steering is the state of the goroutine that brings a node's units in line with the catalog and the cluster.
type steering struct {
	plan    *plan
	file    *config.Config // that the card's trigger sets are of
	units   map[string]*unit
	blocked map[string]error
	view    cluster.View
}

// reconcile works until ctx ends, or a drain is over.
func (n *node) reconcile(ctx context.Context) error {
	tick := time.NewTicker(min(reconcilePeriod, n.member.Period()))
	defer tick.Stop()
	for lastWorked := time.Now(); ; {
		err := n.step(ctx)
		if n.publish(); err == nil {
			lastWorked = time.Now()
		} else if ctx.Err() == nil {
			n.log.Debug("cannot follow the store just now", "error", err)
		}
		if n.options.Drain && ctx.Err() == nil {
			if over, err := n.finishDrain(ctx, err, lastWorked); over {
				return err
			}
		}
		select {
		case <-tick.C:
		case <-n.wake:
		case <-n.reloaded:
		case <-n.Catalog().Changed():
		case <-ctx.Done():
			if n.options.Drain {
				return ctx.Err()
			}
			return nil
		}
	}
}

// step does what it can without waiting for a unit to stop. An error is the store's.
func (n *node) step(ctx context.Context) error {
	if err := n.Catalog().Refresh(ctx); err != nil {
		return err
	}
	snapshot := n.Catalog().Snapshot()
	if err := n.adopt(ctx, snapshot); err != nil {
		return err
	}
	assigned, err := n.divide(ctx)
	if err != nil {
		return err
	}

	wasBlocked := n.blocked
	n.blocked = map[string]error{}
	var errs []error
	for _, key := range slices.Sorted(maps.Keys(n.units)) {
		errs = append(errs, n.reconcileUnit(ctx, key, assigned, wasBlocked[key]))
	}
	for _, key := range slices.Sorted(maps.Keys(n.plan.specs)) {
		if j := n.plan.specs[key]; n.units[key] == nil && n.shouldRun(j, assigned) {
			n.startUnit(ctx, j, wasBlocked[key])
		}
	}
	if err := errors.Join(append(errs, n.releaseSpare(ctx))...); err != nil {
		return err
	}
	return n.confirm(ctx, snapshot)
}

// adopt makes a plan of the snapshot's configuration, and tells the other nodes which leases that takes.
func (n *node) adopt(ctx context.Context, snapshot *control.Snapshot) error {
	if n.plan != nil && n.plan.config == snapshot.Config {
		return nil
	}
	next, card := newPlan(snapshot.Config), *n.nextReport.Load()
	if n.file != snapshot.File {
		if err := n.registerSinks(ctx, snapshot.File); err != nil {
			return err
		}
		card.TriggerSets = triggerSets(snapshot.File)
	}
	if !n.options.Drain { // a drain takes what is free, and is given nothing
		card.Wants = next.leases
	}
	if n.nextReport.Store(&card); !n.member.Alone() {
		if err := n.renewNow(ctx); err != nil {
			return err
		}
	}

	for i := range snapshot.Config.Streams {
		name := snapshot.Config.Streams[i].Name
		n.metrics.AddStream(name)
		if key := streamKey(name); next.specs[key] == nil && (n.plan == nil || n.plan.specs[key] != nil) {
			n.log.Warn("the stream has no triggers, so it is not read", "stream", name)
		}
	}
	n.recipients.update(next)
	n.plan, n.file = next, snapshot.File
	return nil
}

// divide returns the node that should hold each lease. It is nil for a node that need not ask.
func (n *node) divide(ctx context.Context) (assigned map[string]string, err error) {
	if n.member.Alone() {
		return nil, nil
	}
	ctx, cancel := n.withinLease(ctx)
	defer cancel()
	if n.view, err = n.member.Look(ctx); err != nil || n.options.Drain {
		return nil, err
	}
	return n.view.Assign(), nil
}

func (n *node) needsLease(j *unitSpec) bool { return j.exclusive && !n.member.Alone() }

func (n *node) shouldRun(j *unitSpec, assigned map[string]string) bool {
	return !n.needsLease(j) || assigned == nil || assigned[j.key] == n.member.ID()
}

// reconcileUnit clears a unit away if it has stopped, stops it if it should, and otherwise brings it up to date. before is
// why that failed the last time.
func (n *node) reconcileUnit(ctx context.Context, key string, assigned map[string]string, before error) error {
	u, j := n.units[key], n.plan.specs[key]
	leased := u.store.lease.Load() != nil
	switch {
	case u.isDone() && u.stopping.Load():
		if delete(n.units, key); u.err != nil {
			n.log.Warn("work was left unfinished, and will be done again", "unit", key, "error", u.err)
		}
		return nil
	case u.isDone() || u.stopping.Load():
		return nil
	case leased && n.view.Owners[key] != n.member.ID():
		n.log.Error("this node has lost a lease", "lease", key)
		u.abort()
		return nil
	case !u.fits(n.plan, j) || !n.shouldRun(j, assigned):
		n.log.Info("stopping", "unit", key)
		u.finish()
		return nil
	}

	// A stream becomes exclusive, or shared again, without being reopened on the node that keeps it.
	if n.needsLease(j) && !leased {
		lease, err := n.acquire(ctx, key)
		if lease == nil {
			u.finish()
			return err
		}
		u.store.lease.Store(lease)
	}
	if j != u.job {
		if err := u.engine.Refresh(ctx); err != nil { // so that a new trigger does not start under an old one's hold
			return err
		}
	}
	switch err := u.become(j); {
	case errors.Is(err, broker.ErrStopped):
		n.log.Debug("the unit is ending, and takes no more changes", "unit", key)
	case err != nil:
		if n.blocked[key] = err; isNews(err, before) {
			n.log.Error("cannot change the triggers, so the old ones go on", "unit", key, "error", err)
		}
	case !n.needsLease(j):
		u.store.lease.Store(nil)
	}
	return nil
}

func (n *node) acquire(ctx context.Context, key string) (*cluster.Lease, error) {
	ctx, cancel := n.withinLease(ctx)
	defer cancel()
	lease, err := n.member.Acquire(ctx, key)
	if lease != nil {
		n.log.Info("took a lease", "lease", key)
	}
	return lease, err
}

// errLeased is why a job does not start while its last owner is finishing, or has yet to be found dead.
var errLeased = errors.New("waiting for its lease")

// startUnit starts a unit, or notes why it cannot. before is why it could not the last time.
func (n *node) startUnit(ctx context.Context, j *unitSpec, before error) {
	var lease *cluster.Lease
	var err error
	if n.needsLease(j) {
		if owner := n.view.Owners[j.key]; owner != "" && owner != n.member.ID() {
			err = fmt.Errorf("%w, which node %s holds", errLeased, owner)
		} else if lease, err = n.acquire(ctx, j.key); lease == nil {
			err = cmp.Or(err, errLeased)
		}
	}
	var u *unit
	if err == nil {
		u, err = n.newUnit(ctx, n.plan, j, lease)
	}
	if err == nil {
		n.units[j.key] = u
		u.start(n.alive, n.options.Drain, func() { signal(n.wake) })
		return
	}
	n.blocked[j.key] = err
	if !errors.Is(err, errLeased) && ctx.Err() == nil && isNews(err, before) {
		n.log.Error("cannot start, and will try again", "unit", j.key, "error", err)
	}
}

func isNews(err, before error) bool { return before == nil || before.Error() != err.Error() }

// releaseSpare gives up the leases that no unit is using.
func (n *node) releaseSpare(ctx context.Context) error {
	for key, owner := range n.view.Owners {
		if u := n.units[key]; owner != n.member.ID() || u != nil && u.store.lease.Load() != nil {
			continue
		}
		releasing, cancel := n.withinLease(ctx)
		err := n.member.Release(releasing, key)
		if cancel(); err != nil {
			return err
		}
		n.log.Info("gave up a lease", "lease", key)
	}
	return nil
}

// confirm tells the other nodes that this one runs the snapshot, once every unit that takes messages does.
func (n *node) confirm(ctx context.Context, snapshot *control.Snapshot) error {
	card := *n.nextReport.Load()
	unfit := snapshot.Unfit()
	if card.Applied == snapshot.Revision && slices.Equal(card.Unfit, unfit) {
		return nil
	}
	for key, u := range n.units {
		switch {
		case u.isDone():
		case u.runner != nil && (u.stopping.Load() || u.job != n.plan.specs[key]):
			return nil
		default:
			if err := u.engine.Refresh(ctx); err != nil {
				return err
			}
		}
	}
	n.publish()
	card.Applied, card.Unfit = snapshot.Revision, unfit
	n.nextReport.Store(&card)
	if err := n.renewNow(ctx); err != nil {
		return err
	}
	return n.Catalog().Refresh(ctx) // so that its own status shows that at once
}

// registerSinks gives each new sink its cursor, before any event that it must get is stored or could be pruned.
func (s *Service) registerSinks(ctx context.Context, file *config.Config) error {
	ctx, cancel := context.WithTimeout(ctx, pageTimeout)
	defer cancel()
	skipsHistory := make(map[string]bool, len(file.Sinks))
	for _, sink := range file.Sinks {
		skipsHistory[sink.Name] = sink.Target.SkipHistory
	}
	cursors, err := sinkcursors.Register(ctx, s.Store(), skipsHistory)
	if err != nil {
		return err
	}
	for name := range skipsHistory {
		delete(cursors, name)
	}
	for _, name := range slices.Sorted(maps.Keys(cursors)) {
		if s.config.Retention > 0 {
			s.log.Warn("a sink that is not configured keeps old events from being deleted; "+
				"if it is gone for good, run `triggerd sink forget NAME`", "sink", name)
		}
	}
	s.registered()
	return nil
}
