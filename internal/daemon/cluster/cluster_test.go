package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

func TestAssignmentIsEvenAndMovesNoMoreThanItMust(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var leases []string
		for n := range random.IntN(20) {
			leases = append(leases, fmt.Sprint("lease", n))
		}
		var view View
		for n := range 1 + random.IntN(6) {
			view.Nodes = append(view.Nodes, Node{ID: fmt.Sprint("node", n), NodeReport: NodeReport{Wants: leases}})
			assigned := view.Assign()
			load, moved := map[string]int{}, 0
			for lease, node := range assigned {
				load[node]++
				if view.Owners[lease] != node {
					moved++
				}
			}
			for _, node := range view.Nodes {
				if share := len(leases) / len(view.Nodes); load[node.ID] < share || load[node.ID] > share+1 {
					t.Fatalf("%d leases are divided as %v", len(leases), load)
				}
			}
			if moved != load[view.Nodes[n].ID] {
				t.Fatalf("%d leases moved for the new node to get %d", moved, load[view.Nodes[n].ID])
			}
			view.Owners = assigned
			if !maps.Equal(view.Assign(), assigned) {
				t.Fatalf("%v is not stable", assigned)
			}
		}
	}
}

func TestLeaseGoesOnlyToANodeThatWantsIt(t *testing.T) {
	view := View{
		Nodes:  []Node{{ID: "a", NodeReport: NodeReport{Wants: []string{"x", "y", "z"}}}, {ID: "leaving"}},
		Owners: map[string]string{"x": "leaving", "gone": "a"},
	}
	if got := view.Assign(); !maps.Equal(got, map[string]string{"x": "a", "y": "a", "z": "a"}) {
		t.Errorf("assigned %v", got)
	}
}

type rig struct {
	*testing.T
	store persist.Store
	db    *sqlstore.Database
}

func newRig(t *testing.T) rig {
	t.Helper()
	t.Parallel()
	return rigAt(t, pgtest.Database(t))
}

func rigAt(t *testing.T, url string) rig {
	t.Helper()
	store, err := postgres.Open(t.Context(), url, postgres.Options{})
	r := rig{t, store, nil}
	r.must(err)
	t.Cleanup(func() { r.must(store.Close()) })
	r.db = sqlstore.DatabaseOf(store)
	return r
}

func (r rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r rig) join(name string) *Member {
	r.Helper()
	m, err := Join(r.Context(), r.store, name, time.Hour, NodeReport{})
	r.must(err)
	r.Cleanup(func() { r.must(m.Leave(context.Background())) })
	return m
}

func (r rig) acquire(m *Member, want bool) *Lease {
	r.Helper()
	lease, err := m.Acquire(r.Context(), "x")
	r.must(err)
	if (lease != nil) != want {
		r.Fatalf("%s got the lease: %v, want %v", m.ID(), lease != nil, want)
	}
	return lease
}

// silence makes it seem that a node last renewed itself some time ago, but after the server's start.
func (r rig) silence(m *Member, expired bool) {
	r.Helper()
	_, err := r.db.Reads.ExecContext(r.Context(),
		`SELECT pg_sleep_until(pg_postmaster_start_time() + interval '2.1 seconds')`)
	r.must(err)
	_, err = r.db.Writes.ExecContext(r.Context(), fmt.Sprintf(`UPDATE triggerd_nodes SET renewed_at = %[1]s - 2000000,
		expires_at = CASE WHEN $2 THEN %[1]s ELSE expires_at END WHERE id = $1`, r.db.Now), m.ID(), expired)
	r.must(err)
}

// wantWrites checks that each kind of write passes a lease's fence, or that each is refused.
func (r rig) wantWrites(lease *Lease, want error) {
	r.Helper()
	ctx, fenced, id := r.Context(), r.db.Fenced(lease.Fence), fmt.Sprint(rand.Int())
	event := persist.Event{ID: persist.EventID("s", id, "t", 0), Trigger: id}
	for _, err := range []error{
		fenced.Append(ctx, persist.Batch{Events: []persist.Event{event}}),
		fenced.SaveCursor(ctx, id, 7), fenced.SaveCheckpoint(ctx, id, []byte("7")),
	} {
		if !errors.Is(err, want) {
			r.Fatalf("a write gave %v, want %v", err, want)
		}
	}
	events, eventsErr := r.store.Events(r.Context(), persist.Query{Trigger: id})
	cursor, cursorErr := r.store.LoadCursor(r.Context(), id)
	checkpoint, checkpointErr := r.store.LoadCheckpoint(r.Context(), id)
	r.must(errors.Join(eventsErr, cursorErr, checkpointErr))
	if slices.Contains([]bool{len(events) > 0, cursor > 0, checkpoint != nil}, want != nil) {
		r.Fatalf("the store has %v, %v and %v", events, cursor, checkpoint)
	}
}

func TestSilentNodeLosesItsLeaseAndItsWritesAreRefused(t *testing.T) {
	r := newRig(t)
	a, b := r.join("a"), r.join("b")
	stale := r.acquire(a, true)
	r.acquire(b, false)
	r.wantWrites(stale, nil)

	r.silence(a, true)
	r.wantWrites(stale, ErrFenced) // even before there is a new owner
	r.acquire(a, false)
	r.wantWrites(r.acquire(b, true), nil)
	if err := a.Renew(t.Context(), NodeReport{}); !errors.Is(err, ErrLapsed) {
		t.Errorf("a late renewal gave %v", err)
	}
	r.wantWrites(stale, ErrFenced)
}

func TestTakingALeaseAgainFencesItsEarlierHolding(t *testing.T) {
	r := newRig(t)
	a, b := r.join("a"), r.join("b")
	first, second := r.acquire(a, true), r.acquire(a, true)
	r.wantWrites(first, ErrFenced)
	r.must(b.Release(t.Context(), "x"))
	r.wantWrites(second, nil)
	r.must(a.Release(t.Context(), "x"))
	r.wantWrites(second, ErrFenced)
	r.acquire(b, true)
	r.must(b.Leave(t.Context()))
	r.acquire(a, true)
}

func TestLeaseIsNotTakenDuringAWriteThatHasPassedItsFence(t *testing.T) {
	r := newRig(t)
	a, b := r.join("a"), r.join("b")
	fenced := r.db.Fenced(r.acquire(a, true).Fence)
	r.must(fenced.Handle(t.Context(), persist.Claim{Reader: "out"}, func(persist.Tx, []bool) error {
		r.silence(a, true)
		r.acquire(b, false)
		return nil
	}))
	r.acquire(b, true)
}

func TestNodeWithNoSessionIsClearedAwayEarlyAndAFrozenOneIsNot(t *testing.T) {
	r := newRig(t)
	killed, frozen, looker := r.join("killed"), r.join("frozen"), r.join("looker")
	r.acquire(killed, true)
	r.must(frozen.Renew(t.Context(), NodeReport{Applied: 7}))
	killed.disconnect()
	r.silence(killed, false)
	r.silence(frozen, false)
	// The server ends the session in its own time. Its lock is granted only then, and freed again by the commit.
	_, err := r.db.Reads.ExecContext(t.Context(), `SELECT pg_advisory_xact_lock($1)`, killed.session)
	r.must(err)
	view, err := looker.Look(t.Context())
	r.must(err)
	if len(view.Nodes) != 2 || view.Nodes[0].ID != frozen.ID() || view.Nodes[0].Silent < 2*time.Second ||
		len(view.Owners) != 0 || !slices.Equal(view.Behind(7), []string{looker.ID()}) {
		t.Errorf("the view is %+v", view)
	}
}

func TestRealNodeBehindPgBouncerIsNotClearedAwayEarly(t *testing.T) {
	t.Parallel()
	database := pgtest.Database(t)
	pooler := pgtest.Pool(t, database)
	r := rigAt(t, pooler.URL)
	slow, looker := r.join("slow"), r.join("looker")
	r.acquire(slow, true)
	if locks := pgtest.Value[int](t, database, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`); locks > 0 {
		t.Errorf("%d locks are left in the pooler's sessions", locks)
	}
	r.must(pooler.Admin("RECONNECT"))
	r.must(pooler.Admin("WAIT_CLOSE"))
	r.silence(slow, false)
	view, err := looker.Look(t.Context())
	r.must(err)
	if view.Owners["x"] != slow.ID() {
		t.Errorf("the view is %+v", view)
	}
}
