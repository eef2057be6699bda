// Package gate bounds the memory that all the triggers of a runner hold together for one purpose. Each trigger holds
// little, but thousands of them can be given the same large message at the same moment.
package gate

import (
	"container/list"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/budget"
)

// checkPeriod is how long a trigger that is stuck can keep the others waiting.
const checkPeriod = 250 * time.Millisecond

// A Gate counts bytes, and has triggers wait in line while those are at its limit. It is safe for concurrent use. A nil
// Gate is always open.
type Gate struct {
	most int
	full atomic.Bool // changes under mu

	mu      sync.Mutex
	share   *budget.Share
	held    int
	waiters list.List // of *waiter
}

type waiter struct {
	bytes    int
	admitted chan struct{}
}

// New returns a gate whose limit is most.
func New(most int) *Gate { return &Gate{most: most} }

// UseShare has the limit follow a share of a budget.
func (g *Gate) UseShare(share *budget.Share) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.share = share
}

// IsFull reports whether Enter would wait.
func (g *Gate) IsFull() bool { return g != nil && g.full.Load() }

// Add counts bytes that are already in use, or with a negative number stops counting them. It does not wait.
func (g *Gate) Add(bytes int) {
	if g == nil || bytes == 0 {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.add(bytes)
}

// add also admits the waiters that fit, so there are waiters only while the gate is full. It needs the lock.
func (g *Gate) add(bytes int) {
	g.held += bytes
	for g.held < g.share.Limit(g.held, g.most) {
		first := g.waiters.Front()
		if first == nil {
			g.full.Store(false)
			return
		}
		w := g.waiters.Remove(first).(*waiter)
		g.held += w.bytes
		close(w.admitted)
	}
	g.full.Store(true)
}

// Enter waits for its turn, and counts bytes until the ticket is released. The ticket releases itself if isStuck is
// found to be true, so that a trigger which hangs holds up no other.
func (g *Gate) Enter(ctx context.Context, bytes int, isStuck func() bool) (*Ticket, error) {
	if g == nil {
		return nil, nil //nolint:nilnil // A nil ticket is valid.
	}
	if err := g.await(ctx, bytes); err != nil {
		return nil, err
	}
	t := &Ticket{gate: g, bytes: bytes, isStuck: isStuck}
	g.mu.Lock()
	defer g.mu.Unlock()
	t.timer = time.AfterFunc(checkPeriod, t.check)
	return t, nil
}

func (g *Gate) await(ctx context.Context, bytes int) error {
	w := &waiter{bytes: bytes, admitted: make(chan struct{})}
	g.mu.Lock()
	place := g.waiters.PushBack(w)
	g.add(0)
	g.mu.Unlock()
	select {
	case <-w.admitted:
		return nil
	case <-ctx.Done():
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	select {
	case <-w.admitted:
		return nil
	default:
		g.waiters.Remove(place)
		return ctx.Err()
	}
}

// A Ticket is bytes that a gate counts for one trigger. A nil Ticket counts none.
type Ticket struct {
	gate    *Gate
	isStuck func() bool

	// The gate's lock guards these.
	bytes int
	timer *time.Timer // nil once the ticket is released
}

// Resize replaces the estimate that Enter was given.
func (t *Ticket) Resize(bytes int) {
	if t == nil {
		return
	}
	t.gate.mu.Lock()
	defer t.gate.mu.Unlock()
	if t.timer != nil {
		t.gate.add(bytes - t.bytes)
		t.bytes = bytes
	}
}

// Release may be called more than once.
func (t *Ticket) Release() {
	if t == nil {
		return
	}
	t.gate.mu.Lock()
	defer t.gate.mu.Unlock()
	if t.timer != nil {
		t.timer.Stop()
		t.timer = nil
		t.gate.add(-t.bytes)
	}
}

func (t *Ticket) check() {
	if t.isStuck() {
		t.Release()
		return
	}
	t.gate.mu.Lock()
	defer t.gate.mu.Unlock()
	if t.timer != nil {
		t.timer.Reset(checkPeriod)
	}
}
