package service

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
)

// leaveTimeout bounds each call that gives something up at the end. If it fails, the lease runs out.
const leaveTimeout = 2 * time.Second

// A node is one life of the daemon as a member of its cluster. One goroutine keeps it live, and another steers its
// units (reconciler.go).
type node struct {
	*Service
	member *cluster.Member
	alive  context.Context // ends when it lapses, or the store goes back
	lapse  context.CancelCauseFunc
	joined time.Time
	renew  chan struct{} // asks for a renewal ahead of time
	wake   chan struct{} // asks for a step of steering

	nextReport atomic.Pointer[cluster.NodeReport] // what the steering has to say in the card
	state      atomic.Pointer[nodeState]

	renewing sync.Mutex
	expiry   *time.Timer // nil if it is alone

	steering
}

// A nodeState is the units as the last step of steering left them. It never changes.
type nodeState struct {
	plan  *plan
	units map[string]*unit
	// blocked says why each job that this node should run is not running, or not as planned.
	blocked map[string]error
}

// runNodes runs one node after another, until ctx ends or a drain is over.
func (s *Service) runNodes(ctx context.Context) error {
	for {
		n, err := s.join(ctx)
		if err != nil {
			return err
		}
		err = n.run(ctx)
		rejoins := errors.Is(err, cluster.ErrLapsed) || errors.Is(err, errRolledBack)
		if !rejoins || ctx.Err() != nil || s.options.Drain {
			return err
		}
	}
}

func (s *Service) join(ctx context.Context) (*node, error) {
	n := &node{Service: s, renew: make(chan struct{}, 1), wake: make(chan struct{}, 1)}
	n.units, n.blocked = map[string]*unit{}, map[string]error{}
	n.nextReport.Store(&cluster.NodeReport{Version: s.options.Version, Started: s.started})
	n.state.Store(&nodeState{})
	host, _ := os.Hostname() // the ID is unique without it
	err := s.withStore(ctx, func() (err error) {
		joining, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		if _, err := s.Store().LastCursor(joining); err != nil { // which finds out whether the store is still the same
			return err
		}
		if s.current.Err() != nil {
			s.logRollback()
			if err := s.openCatalog(ctx); err != nil {
				return err
			}
		}
		n.joined = time.Now()
		n.member, err = cluster.Join(joining, s.Store(), cmp.Or(s.config.Cluster.Node, host, "node"),
			s.config.Cluster.Lease, *n.nextReport.Load())
		return err
	})
	if err != nil {
		return nil, err
	}
	s.storeErr.Store(new(error))
	n.alive, n.lapse = context.WithCancelCause(context.Background())
	if !n.member.Alone() {
		s.log.Info("joined the cluster", "node", n.member.ID())
		n.expiry = time.AfterFunc(s.config.Cluster.Lease-time.Since(n.joined), func() { n.lapse(cluster.ErrLapsed) })
	}
	return n, nil
}

// run returns once all its units have stopped. If the node has lapsed, they were aborted, and the error says so.
func (n *node) run(ctx context.Context) error {
	n.node.Store(n)
	defer n.lapse(nil)
	defer context.AfterFunc(n.current, func() { n.lapse(errRolledBack) })()
	beating, stopBeating := context.WithCancel(n.alive)
	var heart sync.WaitGroup
	heart.Go(func() { n.keepRenewing(beating) })

	steering, stopSteering := context.WithCancel(ctx)
	defer stopSteering()
	defer context.AfterFunc(n.alive, stopSteering)()
	err := n.reconcile(steering)
	if errors.Is(context.Cause(n.alive), cluster.ErrLapsed) {
		n.metrics.OnLapse()
		n.log.Error("this node's lease has lapsed, so it drops its work and joins again", "node", n.member.ID())
	}
	err = errors.Join(err, n.stopUnits())
	lapsed := context.Cause(n.alive)

	stopBeating()
	heart.Wait()
	if n.expiry != nil {
		n.expiry.Stop()
	}
	leaving, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	if err := n.member.Leave(leaving); err != nil {
		n.log.Warn("this node could not take its leave", "error", err)
	}
	return cmp.Or(lapsed, err)
}

// stopUnits hands over each lease as soon as its unit has finished.
func (n *node) stopUnits() error {
	leaving := *n.nextReport.Load()
	leaving.Wants, leaving.TriggerSets, leaving.Applied = nil, nil, math.MaxInt64 // it takes no more messages
	n.nextReport.Store(&leaving)
	var finishing []*unit
	var stopping sync.WaitGroup
	for key, u := range n.units {
		if !u.isDone() {
			finishing = append(finishing, u)
		}
		u.finish()
		stopping.Go(func() {
			if <-u.done; u.store.lease.Load() != nil {
				releasing, cancel := context.WithTimeout(n.alive, leaveTimeout)
				defer cancel()
				_ = n.member.Release(releasing, key) // leaving releases it too
			}
		})
	}
	signal(n.renew)
	stopping.Wait()
	var errs []error
	for _, u := range finishing {
		errs = append(errs, u.err)
	}
	return errors.Join(errs...)
}

func (n *node) keepRenewing(ctx context.Context) {
	period := n.member.Period()
	if n.member.Alone() { // only commands look, and each renewal is a sync of the disk
		period = n.config.Cluster.Lease / 3
	}
	tick := time.NewTicker(period)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-n.renew:
		case <-ctx.Done():
			return
		}
		if err := n.renewNow(ctx); err != nil && ctx.Err() == nil {
			n.log.Debug("cannot renew this node's lease", "error", err)
		}
	}
}

// renewNow publishes the card, and puts off the node's end.
func (n *node) renewNow(ctx context.Context) error {
	n.renewing.Lock()
	defer n.renewing.Unlock()
	ctx, cancel := n.withinLease(ctx)
	defer cancel()
	card := *n.nextReport.Load()
	card.Streams, card.Sinks, card.Tasks = n.localStreams(), n.localSinks(), n.taskUse()
	card.Warnings = n.Streams().Warnings
	sent := time.Now()
	err := n.member.Renew(ctx, card)
	switch {
	case errors.Is(err, cluster.ErrLapsed):
		n.lapse(err)
	case err == nil && n.expiry != nil:
		n.expiry.Reset(n.config.Cluster.Lease - time.Since(sent))
	}
	return err
}

// withinLease bounds a call on the node's connection, so that a dead one is replaced while there is still time.
func (n *node) withinLease(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, min(n.config.Cluster.Lease/2, 2*pingTimeout))
}

func (n *node) publish() {
	n.state.Store(&nodeState{plan: n.plan, units: maps.Clone(n.units), blocked: maps.Clone(n.blocked)})
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
