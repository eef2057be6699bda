package service

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
)

var discard = slog.New(slog.DiscardHandler)

// A fakeCluster stands in for all that a reconciler works with: a cluster in which its node is "me", the catalog, the
// planner and the factory. It notes what is done to it.
type fakeCluster struct {
	t        *testing.T
	view     cluster.View
	own      cluster.NodeReport
	snapshot *control.Snapshot
	buildErr error
	// finishing keeps a unit that was told to finish from stopping, until it is closed.
	finishing chan struct{}

	mu   sync.Mutex
	done []string
}

func newFakeCluster(t *testing.T, file *config.Config) (*fakeCluster, *reconciler) {
	t.Helper()
	f := &fakeCluster{t: t, snapshot: control.OfFile(file), finishing: make(chan struct{})}
	f.view = cluster.View{Nodes: []cluster.Node{{ID: "me"}}, Owners: map[string]string{}}
	return f, newReconciler(reconcilerParts{
		member: f, catalog: f, planner: f, factory: f, current: new(currentNode), log: discard,
	})
}

func (f *fakeCluster) note(action, key string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.done = append(f.done, action+" "+key)
}

// pass makes one pass of the reconciler, and checks what has been done since the last.
func (f *fakeCluster) pass(r *reconciler, want ...string) {
	f.t.Helper()
	synctest.Wait()
	must(f.t, r.reconcile(f.t.Context()))
	f.want(want...)
}

func (f *fakeCluster) want(want ...string) {
	f.t.Helper()
	synctest.Wait()
	if !slices.Equal(f.done, want) {
		f.t.Errorf("did %q, want %q", f.done, want)
	}
	f.done = nil
}

func (*fakeCluster) id() string                            { return "me" }
func (*fakeCluster) alone() bool                           { return false }
func (f *fakeCluster) alive() context.Context              { return f.t.Context() }
func (f *fakeCluster) report() cluster.NodeReport          { return f.own }
func (f *fakeCluster) setReport(report cluster.NodeReport) { f.own = report }
func (f *fakeCluster) handOver(lease string)               { f.note("hand over", lease) }
func (*fakeCluster) Refresh(context.Context) error         { return nil }
func (f *fakeCluster) Snapshot() *control.Snapshot         { return f.snapshot }
func (*fakeCluster) activate(_, _ *plan)                   {}

func (*fakeCluster) registerSinks(context.Context, *config.Config) error { return nil }

func (f *fakeCluster) renew(context.Context) error {
	f.view.Nodes[0].NodeReport = f.own
	return nil
}

func (f *fakeCluster) look(context.Context) (cluster.View, error) {
	return cluster.View{Nodes: slices.Clone(f.view.Nodes), Owners: maps.Clone(f.view.Owners)}, nil
}

func (f *fakeCluster) acquire(_ context.Context, lease string) (*cluster.Lease, error) {
	f.note("acquire", lease)
	f.view.Owners[lease] = "me"
	return new(cluster.Lease), nil
}

func (f *fakeCluster) release(_ context.Context, lease string) error {
	f.note("release", lease)
	delete(f.view.Owners, lease)
	return nil
}

func (f *fakeCluster) newUnit(_ context.Context, _ *plan, spec *unitSpec, lease *cluster.Lease) (*unit, error) {
	if f.buildErr != nil {
		return nil, f.buildErr
	}
	u := &unit{spec: spec, done: make(chan struct{}), store: new(unitStore)}
	u.engine = &fakeEngine{cluster: f, key: spec.key, aborted: make(chan struct{})}
	u.store.lease.Store(lease)
	return u, nil
}

type fakeEngine struct {
	cluster *fakeCluster
	key     string
	aborted chan struct{}
}

func (*fakeEngine) Refresh(context.Context) error { return nil }

func (e *fakeEngine) Abort() { close(e.aborted) }

func (e *fakeEngine) Run(ctx context.Context) error {
	e.cluster.note("run", e.key)
	select {
	case <-ctx.Done():
		e.cluster.note("finish", e.key)
		<-e.cluster.finishing
	case <-e.aborted:
		e.cluster.note("abort", e.key)
	}
	return nil
}

func oneSink(digest config.Digest) *config.Config {
	return &config.Config{Sinks: []config.Sink{{Name: "out", Digest: digest}}}
}

func TestALeaseIsKeptUntilItsUnitHasStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, r := newFakeCluster(t, oneSink(1))
		f.pass(r, "acquire sink/out", "run sink/out")
		f.pass(r)
		f.snapshot = control.OfFile(&config.Config{})
		f.pass(r, "finish sink/out")
		f.pass(r)
		close(f.finishing)
		f.pass(r, "release sink/out")
	})
}

func TestAChangedUnitStartsAgainOnlyOnceTheOldOneHasStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, r := newFakeCluster(t, oneSink(1))
		f.pass(r, "acquire sink/out", "run sink/out")
		f.snapshot = control.OfFile(oneSink(2))
		f.pass(r, "finish sink/out")
		f.pass(r)
		close(f.finishing)
		f.pass(r, "acquire sink/out", "run sink/out")
		must(t, r.stopAll())
		f.want("finish sink/out", "hand over sink/out")
	})
}

func TestAUnitThatHasLostItsLeaseIsAbortedAndWaitsForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, r := newFakeCluster(t, oneSink(1))
		f.pass(r, "acquire sink/out", "run sink/out")
		f.view.Owners["sink/out"] = "other"
		f.pass(r, "abort sink/out")
		f.pass(r)
		if err := r.publish().blocked["sink/out"]; !errors.Is(err, errLeased) || !strings.Contains(err.Error(), "other") {
			t.Errorf("the unit is blocked by %v", err)
		}
	})
}

func TestAUnitThatCannotBeBuiltGivesItsLeaseBackOnceItLeavesThePlan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, r := newFakeCluster(t, oneSink(1))
		f.buildErr = errors.New("no such program")
		f.pass(r, "acquire sink/out")
		if err := r.publish().blocked["sink/out"]; !errors.Is(err, f.buildErr) {
			t.Errorf("the unit is blocked by %v", err)
		}
		f.snapshot = control.OfFile(&config.Config{})
		f.pass(r, "release sink/out")
		if blocked := r.publish().blocked; len(blocked) > 0 {
			t.Errorf("still blocked: %v", blocked)
		}
	})
}
