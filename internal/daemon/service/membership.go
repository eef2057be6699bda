package service

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
)

// leaveTimeout bounds each call that gives something up at the end. If such a call fails, the lease expires instead.
const leaveTimeout = 2 * time.Second

// A workDescriber says what a node is running just now.
type workDescriber interface {
	describeWork(into *cluster.NodeReport)
}

// A membership keeps one node live in its cluster, and takes and gives up its leases. It is safe for concurrent use.
//
// Other nodes take this one for dead once it has not renewed itself for the length of a lease. It must then assume that
// they run its units. So a timer ends aliveCtx at that same moment, whether or not the store can be reached to ask.
type membership struct {
	member *cluster.Member
	lease  time.Duration
	joined time.Time
	work   workDescriber
	log    *slog.Logger

	aliveCtx context.Context // ends when the node lapses, or the store is rolled back
	end      context.CancelCauseFunc
	renewals chan struct{} // asks for a renewal ahead of time

	// nextReport is the reconciler's half of what each renewal publishes. work supplies the other half.
	nextReport atomic.Pointer[cluster.NodeReport]

	// renewing is held for the length of a renewal, so that an older report cannot overwrite a newer one.
	renewing sync.Mutex
	expiry   *time.Timer // nil if the node is alone, and so cannot lapse
}

// joinCluster adds a node. The caller must run keepRenewing, and call leave in the end.
func joinCluster(
	ctx context.Context, store persist.Store, settings config.Cluster, identity cluster.NodeReport, work workDescriber,
	log *slog.Logger,
) (*membership, error) {
	host, _ := os.Hostname() // the ID is unique without it
	joined := time.Now()     // taken first, so that the timer cannot run longer than the row in the store
	member, err := cluster.Join(ctx, store, cmp.Or(settings.Node, host, "node"), settings.Lease, identity)
	if err != nil {
		return nil, err
	}
	m := &membership{
		member: member, lease: settings.Lease, joined: joined, work: work, log: log, renewals: make(chan struct{}, 1),
	}
	m.setReport(identity)
	m.aliveCtx, m.end = context.WithCancelCause(context.Background())
	if !member.Alone() {
		log.Info("joined the cluster", "node", member.ID())
		m.expiry = time.AfterFunc(m.lease-time.Since(joined), func() { m.end(cluster.ErrLapsed) })
	}
	return m, nil
}

func (m *membership) id() string { return m.member.ID() }

func (m *membership) alone() bool { return m.member.Alone() }

func (m *membership) alive() context.Context { return m.aliveCtx }

func (m *membership) report() cluster.NodeReport { return *m.nextReport.Load() }

// setReport changes what the next renewal publishes.
func (m *membership) setReport(report cluster.NodeReport) { m.nextReport.Store(&report) }

// keepRenewing renews the node until ctx ends.
func (m *membership) keepRenewing(ctx context.Context) {
	period := m.member.Period()
	if m.alone() { // only commands read the report then, and each renewal costs a sync of the disk
		period = m.lease / 3
	}
	tick := time.NewTicker(period)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-m.renewals:
		case <-ctx.Done():
			return
		}
		if err := m.renew(ctx); err != nil && ctx.Err() == nil {
			m.log.Debug("cannot renew this node's lease", "error", err)
		}
	}
}

// renew publishes the node's report, and puts off its expiry.
func (m *membership) renew(ctx context.Context) error {
	m.renewing.Lock()
	defer m.renewing.Unlock()
	ctx, cancel := m.withCallTimeout(ctx)
	defer cancel()
	report := m.report()
	m.work.describeWork(&report)
	sent := time.Now()
	err := m.member.Renew(ctx, report)
	switch {
	case errors.Is(err, cluster.ErrLapsed):
		m.end(err)
	case err == nil && m.expiry != nil:
		m.expiry.Reset(m.lease - time.Since(sent))
	}
	return err
}

// withCallTimeout bounds a call on the node's own connection, so that a dead one is replaced before the lease is over.
func (m *membership) withCallTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, min(m.lease/2, 2*pingTimeout))
}

// look reads which nodes are live, and who holds each lease.
func (m *membership) look(ctx context.Context) (cluster.View, error) {
	ctx, cancel := m.withCallTimeout(ctx)
	defer cancel()
	return m.member.Look(ctx)
}

// acquire returns nil if the lease cannot be had just now.
func (m *membership) acquire(ctx context.Context, name string) (*cluster.Lease, error) {
	ctx, cancel := m.withCallTimeout(ctx)
	defer cancel()
	lease, err := m.member.Acquire(ctx, name)
	if lease != nil {
		m.log.Info("took a lease", "lease", name)
	}
	return lease, err
}

func (m *membership) release(ctx context.Context, name string) error {
	ctx, cancel := m.withCallTimeout(ctx)
	defer cancel()
	if err := m.member.Release(ctx, name); err != nil {
		return err
	}
	m.log.Info("gave up a lease", "lease", name)
	return nil
}

// announceLeaving tells the other nodes that this one wants no lease, and that no change need wait for it, since it
// takes no more messages. It does not wait for the store.
func (m *membership) announceLeaving() {
	report := m.report()
	report.Wants, report.TriggerSets, report.Applied = nil, nil, math.MaxInt64
	m.setReport(report)
	chans.Signal(m.renewals)
}

// handOver gives up a lease while the node is stopping, so that another can start on it before this one has left.
func (m *membership) handOver(name string) {
	ctx, cancel := context.WithTimeout(m.aliveCtx, leaveTimeout)
	defer cancel()
	_ = m.member.Release(ctx, name) // leaving releases it too
}

// leave removes the node from the cluster. Call it once keepRenewing has returned.
func (m *membership) leave() {
	defer m.end(nil)
	if m.expiry != nil {
		m.expiry.Stop()
	}
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	if err := m.member.Leave(ctx); err != nil {
		m.log.Warn("this node could not take its leave", "error", err)
	}
}

// silentTooLong reports that another node has missed several renewals, and so is probably dead.
func (m *membership) silentTooLong(other cluster.Node) bool {
	return other.Silent > 4*m.member.Period()
}

func (m *membership) age() time.Duration { return time.Since(m.joined) }
