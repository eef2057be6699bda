package service

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// Batches are merged while they stay within these. A larger one gains nothing by company.
const (
	mergedRows  = 4096
	mergedBytes = 4 << 20
)

// A txMerger lets the units' batches share transactions, so that many streams and sinks cost no more syncs than one.
// Whoever has the turn stores the batches that are waiting together with its own.
type txMerger struct {
	store persist.Appender
	turn  chan struct{} // holds a token while it is taken

	mu      sync.Mutex
	waiting []*pendingAppend
}

type pendingAppend struct {
	batch       persist.Batch
	fence       sqlstore.Fence
	rows, bytes int

	// These are set by whoever stores it with others, and are read by a later holder of the turn.
	tried  bool
	stored persist.Batch // its part of the merged batch
	err    error
}

func newTxMerger(store persist.Appender) *txMerger {
	return &txMerger{store: store, turn: make(chan struct{}, 1)}
}

func newPendingAppend(batch persist.Batch, fence sqlstore.Fence) *pendingAppend {
	p := &pendingAppend{batch: batch, fence: fence, rows: len(batch.Events) + len(batch.DeadLetters) + len(batch.Parked)}
	for i := range batch.Events {
		p.bytes += len(batch.Events[i].Data)
	}
	for i := range batch.DeadLetters {
		p.bytes += len(batch.DeadLetters[i].Body)
	}
	for i := range batch.Parked {
		p.bytes += len(batch.Parked[i].Body)
	}
	for i := range batch.States {
		p.bytes += len(batch.States[i].Data)
	}
	return p
}

// append is [persist.Appender.Append] behind a fence, which may be nil.
func (a *txMerger) append(ctx context.Context, batch persist.Batch, fence sqlstore.Fence) error {
	own := newPendingAppend(batch, fence)
	a.mu.Lock()
	a.waiting = append(a.waiting, own)
	a.mu.Unlock()
	select {
	case a.turn <- struct{}{}:
		defer func() { <-a.turn }()
	case <-ctx.Done():
		a.mu.Lock()
		defer a.mu.Unlock()
		a.waiting = slices.DeleteFunc(a.waiting, func(p *pendingAppend) bool { return p == own })
		return ctx.Err()
	}

	if !own.tried {
		a.storeWithOthers(ctx, own)
	}
	if !own.tried {
		return a.store.Append(sqlstore.WithFence(ctx, fence), batch)
	}
	if own.err == nil {
		copy(batch.Events, own.stored.Events)
		copy(batch.DeadLetters, own.stored.DeadLetters)
		copy(batch.Parked, own.stored.Parked)
	}
	return own.err
}

// storeWithOthers leaves own untried if it has no company. If one of the batches may be to blame for a failure, it
// leaves them all so, and each is then stored alone.
func (a *txMerger) storeWithOthers(ctx context.Context, own *pendingAppend) {
	company, merged := a.gather(own)
	if len(company) < 2 {
		return
	}
	err := a.store.Append(sqlstore.WithFence(ctx, func(exec sqlstore.Exec) error {
		for _, p := range company {
			if p.fence == nil {
				continue
			}
			if err := p.fence(exec); err != nil {
				return err
			}
		}
		return nil
	}), merged)
	if errors.Is(err, persist.ErrRefused) || errors.Is(err, cluster.ErrFenced) || errors.Is(err, context.Canceled) {
		return
	}
	for _, p := range company {
		p.tried, p.err, p.stored = true, err, merged
		merged.Events = merged.Events[len(p.batch.Events):]
		merged.DeadLetters = merged.DeadLetters[len(p.batch.DeadLetters):]
		merged.Parked = merged.Parked[len(p.batch.Parked):]
	}
}

// gather takes own and what fits beside it off the list. It copies the rows, so their owners are free to give up.
func (a *txMerger) gather(own *pendingAppend) (company []*pendingAppend, merged persist.Batch) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if !slices.Contains(a.waiting, own) { // it has been tried in company
		return nil, merged
	}
	rows, bytes := own.rows, own.bytes
	a.waiting = slices.DeleteFunc(a.waiting, func(p *pendingAppend) bool {
		if p != own {
			if rows+p.rows > mergedRows || bytes+p.bytes > mergedBytes {
				return false
			}
			rows, bytes = rows+p.rows, bytes+p.bytes
		}
		company = append(company, p)
		return true
	})
	if len(company) < 2 {
		return nil, merged
	}
	for _, p := range company {
		merged.Events = append(merged.Events, p.batch.Events...)
		merged.DeadLetters = append(merged.DeadLetters, p.batch.DeadLetters...)
		merged.States = append(merged.States, p.batch.States...)
		merged.Resolved = append(merged.Resolved, p.batch.Resolved...)
		merged.Parked = append(merged.Parked, p.batch.Parked...)
		merged.Unparked = append(merged.Unparked, p.batch.Unparked...)
	}
	return company, merged
}
