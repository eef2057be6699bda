package service

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A unitStore is the store as one unit sees it. Its writes are made under the unit's lease, if it has one, and
// only until the store goes back.
type unitStore struct {
	persist.Store
	service  *Service
	current  context.Context // as the service's was when the unit was made
	lease    atomic.Pointer[cluster.Lease]
	onFenced func()
}

func (s *unitStore) fenced(write func(sqlstore.Fence) error) error {
	lease := s.lease.Load()
	err := write(func(exec sqlstore.Exec) error {
		switch {
		case s.current.Err() != nil:
			return errRolledBack
		case lease == nil:
			return nil
		}
		return lease.Fence(exec)
	})
	if errors.Is(err, cluster.ErrFenced) && s.lease.Load() == lease {
		s.service.metrics.OnFenced()
		s.service.log.Error("a stale write was refused", "error", err)
		s.onFenced()
	}
	return err
}

// Append names each event's sinks in the event itself, as the node that runs one may not know the trigger yet.
func (s *unitStore) Append(ctx context.Context, batch persist.Batch) error {
	if recipients := *s.service.recipients.Load(); len(recipients) > 0 {
		for i := range batch.Events {
			batch.Events[i].For = recipients[batch.Events[i].Trigger]
		}
	}
	for i := range batch.DeadLetters {
		batch.DeadLetters[i].Reason = s.service.Redact(batch.DeadLetters[i].Reason)
	}
	return s.fenced(func(fence sqlstore.Fence) error { return s.service.merger.append(ctx, batch, fence) })
}

func (s *unitStore) SaveCursor(ctx context.Context, reader string, at persist.Cursor) error {
	return s.fenced(func(fence sqlstore.Fence) error {
		return s.Store.SaveCursor(sqlstore.WithFence(ctx, fence), reader, at)
	})
}

func (s *unitStore) SaveCheckpoint(ctx context.Context, name string, value []byte) error {
	return s.fenced(func(fence sqlstore.Fence) error {
		return s.Store.SaveCheckpoint(sqlstore.WithFence(ctx, fence), name, value)
	})
}

// PutSetting is how a unit stores a quarantine.
func (s *unitStore) PutSetting(ctx context.Context, kind, name string, value []byte) (at persist.Revision, err error) {
	err = s.fenced(func(fence sqlstore.Fence) error {
		at, err = s.Store.PutSetting(sqlstore.WithFence(ctx, fence), kind, name, value)
		return err
	})
	return at, err
}
