package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
)

// A clusterMember is what a reconciler needs of its node's [membership].
type clusterMember interface {
	id() string
	alone() bool
	alive() context.Context
	look(context.Context) (cluster.View, error)
	acquire(ctx context.Context, lease string) (*cluster.Lease, error)
	release(ctx context.Context, lease string) error
	handOver(lease string)
	report() cluster.NodeReport
	setReport(cluster.NodeReport)
	renew(context.Context) error
}

// reconcilerParts is what a reconciler works with.
type reconcilerParts struct {
	member  clusterMember
	catalog interface {
		Refresh(context.Context) error
		Snapshot() *control.Snapshot
	}
	planner interface {
		registerSinks(ctx context.Context, file *config.Config) error
		activate(last, next *plan)
	}
	factory interface {
		newUnit(context.Context, *plan, *unitSpec, *cluster.Lease) (*unit, error)
	}
	current  interface{ publish(*nodeState) }
	draining bool
	log      *slog.Logger
}

// A reconciler brings a node's units in line with the catalog and the cluster. It belongs to one goroutine, and others
// see only the [nodeState] that it publishes.
type reconciler struct {
	parts    reconcilerParts
	unitDone chan struct{} // signalled when a unit has stopped, so that the next pass can replace it at once

	plan    *plan        // nil before the first pass
	view    cluster.View // empty if the node is alone
	units   map[string]*unit
	blocked map[string]error
}

func newReconciler(parts reconcilerParts) *reconciler {
	return &reconciler{parts: parts, unitDone: make(chan struct{}, 1), units: map[string]*unit{}}
}

// publish shows the present state to the rest of the daemon, and returns it.
func (r *reconciler) publish() *nodeState {
	state := &nodeState{
		id: r.parts.member.id(), aliveCtx: r.parts.member.alive(),
		plan: r.plan, units: maps.Clone(r.units), blocked: maps.Clone(r.blocked),
	}
	r.parts.current.publish(state)
	return state
}

// reconcile makes one pass. It never waits for a unit to stop, so a change can take several passes. An error is the
// store's, and the next pass tries again.
func (r *reconciler) reconcile(ctx context.Context) error {
	if err := r.parts.catalog.Refresh(ctx); err != nil {
		return err
	}
	snapshot := r.parts.catalog.Snapshot()
	if err := r.updatePlan(ctx, snapshot); err != nil {
		return err
	}
	assigned, err := r.assignLeases(ctx)
	if err != nil {
		return err
	}

	wasBlocked := r.blocked
	r.blocked = map[string]error{}
	var errs []error
	for _, key := range slices.Sorted(maps.Keys(r.units)) {
		errs = append(errs, r.reconcileUnit(ctx, key, assigned, wasBlocked[key]))
	}
	for _, key := range slices.Sorted(maps.Keys(r.plan.specs)) {
		if spec := r.plan.specs[key]; r.units[key] == nil && r.shouldRun(spec, assigned) && !r.mustWait(spec) {
			r.startUnit(ctx, spec, wasBlocked[key])
		}
	}
	errs = append(errs, r.releaseUnusedLeases(ctx))
	if err := errors.Join(errs...); err != nil {
		return err
	}
	return r.reportApplied(ctx, snapshot)
}

// updatePlan makes a plan of the snapshot's configuration, if that has changed, and tells the other nodes which leases
// the plan needs.
func (r *reconciler) updatePlan(ctx context.Context, snapshot *control.Snapshot) error {
	next := planFor(snapshot, r.plan)
	if next == r.plan {
		return nil
	}
	member := r.parts.member
	report := member.report()
	if r.plan == nil || r.plan.config != snapshot.File {
		if err := r.parts.planner.registerSinks(ctx, snapshot.File); err != nil {
			return err
		}
		report.TriggerSets = triggerSets(snapshot.File)
	}
	if !r.parts.draining { // a drain takes the leases that are free, but no node should give one up for it
		report.Wants = next.leases
	}
	member.setReport(report)
	if !member.alone() {
		if err := member.renew(ctx); err != nil {
			return err
		}
	}
	r.parts.planner.activate(r.plan, next)
	r.plan = next
	return nil
}

// assignLeases returns the node that should hold each lease. It returns nil if this node should try to run everything,
// because it is alone or draining.
func (r *reconciler) assignLeases(ctx context.Context) (assigned map[string]string, err error) {
	if r.parts.member.alone() {
		return nil, nil
	}
	r.view, err = r.parts.member.look(ctx)
	if err != nil || r.parts.draining {
		return nil, err
	}
	return r.view.Assign(), nil
}

func (r *reconciler) needsLease(spec *unitSpec) bool {
	return spec.isExclusive() && !r.parts.member.alone()
}

func (r *reconciler) shouldRun(spec *unitSpec, assigned map[string]string) bool {
	return !r.needsLease(spec) || assigned == nil || assigned[spec.key] == r.parts.member.id()
}

// mustWait reports that a unit which is ending still has what the spec takes over, as when a stream has been renamed.
func (r *reconciler) mustWait(spec *unitSpec) bool {
	for _, u := range r.units {
		ending := u.stopping.Load() || !u.canUpdateTo(r.plan, r.plan.specs[u.spec.key])
		if ending && !u.isDone() && followsOn(spec, u.spec) {
			return true
		}
	}
	return false
}

// reconcileUnit removes a unit that has stopped, stops one that should, and brings any other up to date. lastErr is why
// that failed in the last pass.
func (r *reconciler) reconcileUnit(ctx context.Context, key string, assigned map[string]string, lastErr error) error {
	u, spec := r.units[key], r.plan.specs[key]
	switch {
	case u.isDone() && u.stopping.Load():
		delete(r.units, key)
		if u.err != nil {
			r.parts.log.Warn("work was left unfinished, and will be done again", "unit", key, "error", u.err)
		}
	case u.isDone() || u.stopping.Load():
		// It has drained its stream and must not start again, or it has yet to stop.
	case u.store.hasLease() && r.view.Owners[key] != r.parts.member.id():
		r.parts.log.Error("this node has lost a lease", "lease", key)
		u.abort()
	case !u.canUpdateTo(r.plan, spec) || !r.shouldRun(spec, assigned):
		r.parts.log.Info("stopping", "unit", key)
		u.finish()
	case spec != u.spec && r.mustWait(spec):
		// It goes on with its old triggers until then.
	default:
		return r.updateUnit(ctx, u, spec, lastErr)
	}
	return nil
}

// updateUnit changes a running unit's triggers. A stream becomes exclusive when it gains a trigger with state, and
// shared again when it loses the last. The unit has its lease before such a trigger starts, and until it is gone.
func (r *reconciler) updateUnit(ctx context.Context, u *unit, spec *unitSpec, lastErr error) error {
	if r.needsLease(spec) && !u.store.hasLease() {
		lease, err := r.parts.member.acquire(ctx, spec.key)
		if lease == nil {
			u.finish()
			return err
		}
		u.store.lease.Store(lease)
	}
	if spec != u.spec {
		// Read the holds first. Otherwise a new trigger could start paused, under the hold of a deleted one of its name.
		if err := u.engine.Refresh(ctx); err != nil {
			return err
		}
	}
	err := u.updateTo(spec)
	switch {
	case errors.Is(err, broker.ErrStopped):
		r.parts.log.Debug("the unit is ending, and takes no more changes", "unit", spec.key)
	case err != nil:
		r.blocked[spec.key] = err
		if isNewError(err, lastErr) {
			r.parts.log.Error("cannot change the triggers, so the old ones go on", "unit", spec.key, "error", err)
		}
	case !r.needsLease(spec):
		u.store.lease.Store(nil)
	}
	return nil
}

// errLeased is why a unit does not start while its last owner is finishing, or has yet to be found dead.
var errLeased = errors.New("waiting for its lease")

// startUnit starts a unit, or notes why it cannot. lastErr is why it could not in the last pass.
func (r *reconciler) startUnit(ctx context.Context, spec *unitSpec, lastErr error) {
	var u *unit
	lease, err := r.leaseFor(ctx, spec)
	if err == nil {
		u, err = r.parts.factory.newUnit(ctx, r.plan, spec, lease)
	}
	if err != nil {
		r.blocked[spec.key] = err
		if !errors.Is(err, errLeased) && ctx.Err() == nil && isNewError(err, lastErr) {
			r.parts.log.Error("cannot start, and will try again", "unit", spec.key, "error", err)
		}
		return
	}
	r.units[spec.key] = u
	u.start(r.parts.member.alive(), r.parts.draining, func() { chans.Signal(r.unitDone) })
}

// leaseFor takes the lease of a unit that is about to start. It returns nil if the unit needs none.
func (r *reconciler) leaseFor(ctx context.Context, spec *unitSpec) (*cluster.Lease, error) {
	if !r.needsLease(spec) {
		return nil, nil
	}
	if owner := r.view.Owners[spec.key]; owner != "" && owner != r.parts.member.id() {
		return nil, fmt.Errorf("%w, which node %s holds", errLeased, owner)
	}
	lease, err := r.parts.member.acquire(ctx, spec.key)
	if lease == nil {
		return nil, cmp.Or(err, errLeased)
	}
	return lease, nil
}

// isNewError keeps an error that comes up in every pass from being logged four times a second.
func isNewError(err, last error) bool { return last == nil || last.Error() != err.Error() }

func (r *reconciler) releaseUnusedLeases(ctx context.Context) error {
	for key, owner := range r.view.Owners {
		u := r.units[key]
		inUse := u != nil && u.store.hasLease()
		if owner != r.parts.member.id() || inUse {
			continue
		}
		if err := r.parts.member.release(ctx, key); err != nil {
			return err
		}
	}
	return nil
}

// reportApplied tells the cluster that this node runs the snapshot's revision, once every unit that takes messages
// does. A command that changes a trigger waits for that, and then promises that the next message will meet the change.
func (r *reconciler) reportApplied(ctx context.Context, snapshot *control.Snapshot) error {
	report, unfit := r.parts.member.report(), snapshot.Unfit()
	if report.Applied == snapshot.Revision && slices.Equal(report.Unfit, unfit) {
		return nil
	}
	for key, u := range r.units {
		switch {
		case u.isDone():
		case u.runner != nil && (u.stopping.Load() || u.spec != r.plan.specs[key]):
			return nil
		default:
			if err := u.engine.Refresh(ctx); err != nil { // a pause is a change too
				return err
			}
		}
	}
	r.publish() // the report describes the published units
	report.Applied, report.Unfit = snapshot.Revision, unfit
	r.parts.member.setReport(report)
	if err := r.parts.member.renew(ctx); err != nil {
		return err
	}
	return r.parts.catalog.Refresh(ctx) // this node's own status reads the report back from the catalog
}

// stopAll has every unit finish, and waits for them. Each lease is handed over as soon as its own unit has stopped, so
// that a slow unit does not keep the others' work waiting.
func (r *reconciler) stopAll() error {
	var running []*unit // the errors of the others have been reported
	var stopping sync.WaitGroup
	for key, u := range r.units {
		if !u.isDone() {
			running = append(running, u)
		}
		u.finish()
		stopping.Go(func() {
			<-u.done
			if u.store.hasLease() {
				r.parts.member.handOver(key)
			}
		})
	}
	stopping.Wait()
	var errs []error
	for _, u := range running {
		errs = append(errs, u.err)
	}
	return errors.Join(errs...)
}
