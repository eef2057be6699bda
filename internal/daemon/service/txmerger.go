package service

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// Batches are merged while the transaction stays within these limits. Past them the cost is in the rows and not in the
// sync, so merging would gain nothing.
const (
	maxMergedRows  = 4096
	maxMergedBytes = 4 << 20
)

// A fencedAppender stores a batch in a transaction that first passes a fence.
type fencedAppender interface {
	appendFenced(ctx context.Context, batch persist.Batch, fence sqlstore.Fence) error
}

// fencedAppends is the fencedAppender of a real store.
type fencedAppends struct{ db *sqlstore.Database }

func (a fencedAppends) appendFenced(ctx context.Context, batch persist.Batch, fence sqlstore.Fence) error {
	return a.db.Fenced(fence).Append(ctx, batch)
}

// A txMerger lets the batches of several units share a transaction, so that many streams and sinks cost no more syncs
// of the disk than one. It has no goroutine: whichever caller holds writing stores the waiting batches with its own.
//
// A merged transaction must pass the fence of every batch in it. If one batch may be to blame for a failure, each is
// stored again alone, so that one unit's lost lease or bad row never fails another unit.
type txMerger struct {
	store   fencedAppender
	writing chans.Mutex // held for the length of a transaction; taken before mu

	mu      sync.Mutex
	waiting []*pendingAppend
}

// A pendingAppend is one call of [txMerger.append].
type pendingAppend struct {
	batch       persist.Batch
	fence       sqlstore.Fence
	rows, bytes int

	// The caller that stores this batch in a merged transaction sets the rest. [txMerger.writing] guards it.
	finished bool
	stored   persist.Batch // the merged batch, from this one's first rows on
	err      error
}

func newTxMerger(store fencedAppender) *txMerger {
	return &txMerger{store: store, writing: chans.NewMutex()}
}

func newPendingAppend(batch persist.Batch, fence sqlstore.Fence) *pendingAppend {
	return &pendingAppend{batch: batch, fence: fence, rows: batch.Len(), bytes: batch.Size()}
}

// append is [persist.Appender.Append] behind a fence.
func (m *txMerger) append(ctx context.Context, batch persist.Batch, fence sqlstore.Fence) error {
	own := newPendingAppend(batch, fence)
	m.enqueue(own)
	if err := m.writing.Lock(ctx); err != nil {
		m.withdraw(own)
		return err
	}
	defer m.writing.Unlock()

	if !own.finished {
		m.storeMerged(ctx, own)
	}
	if !own.finished {
		return m.store.appendFenced(ctx, batch, fence)
	}
	if own.err == nil { // the store has set the cursors in the merged batch, and the caller expects them in its own
		copy(batch.Events, own.stored.Events)
		copy(batch.DeadLetters, own.stored.DeadLetters)
		copy(batch.Parked, own.stored.Parked)
	}
	return own.err
}

func (m *txMerger) enqueue(p *pendingAppend) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.waiting = append(m.waiting, p)
}

func (m *txMerger) withdraw(own *pendingAppend) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.waiting = slices.DeleteFunc(m.waiting, func(p *pendingAppend) bool { return p == own })
}

// storeMerged stores own together with other waiting batches, and marks them all finished. It finishes none if there
// is no other, or if the failure may be that of only one of them. Each caller then stores its batch alone.
func (m *txMerger) storeMerged(ctx context.Context, own *pendingAppend) {
	merged, batch := m.takeMergeable(own)
	if len(merged) < 2 {
		return
	}
	err := m.store.appendFenced(ctx, batch, func(script *sqlstore.Script) error {
		for _, p := range merged {
			if err := p.fence(script); err != nil {
				return err
			}
		}
		return nil
	})
	if errors.Is(err, persist.ErrRefused) || errors.Is(err, cluster.ErrFenced) || errors.Is(err, context.Canceled) {
		return
	}
	for _, p := range merged {
		p.finished, p.err, p.stored = true, err, batch
		batch.Events = batch.Events[len(p.batch.Events):]
		batch.DeadLetters = batch.DeadLetters[len(p.batch.DeadLetters):]
		batch.Parked = batch.Parked[len(p.batch.Parked):]
	}
}

// takeMergeable takes own, and the batches that fit beside it, off the waiting list. It copies their rows into one
// batch while it holds mu, because a caller whose context ends may reuse its rows as soon as it has withdrawn.
func (m *txMerger) takeMergeable(own *pendingAppend) (merged []*pendingAppend, batch persist.Batch) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !slices.Contains(m.waiting, own) { // it was in a merged transaction that failed, and must now go alone
		return nil, batch
	}
	rows, bytes := own.rows, own.bytes
	m.waiting = slices.DeleteFunc(m.waiting, func(p *pendingAppend) bool {
		if p != own {
			if rows+p.rows > maxMergedRows || bytes+p.bytes > maxMergedBytes {
				return false
			}
			rows, bytes = rows+p.rows, bytes+p.bytes
		}
		merged = append(merged, p)
		return true
	})
	if len(merged) < 2 {
		return nil, batch
	}
	for _, p := range merged {
		batch.Add(p.batch)
	}
	return merged, batch
}
