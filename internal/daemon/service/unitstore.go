package service

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A storeReader is the methods of [persist.Store] that change nothing. It lists them one by one, and embeds none of the
// store's interfaces, so that a write which is added to one of those cannot come in here unnoticed.
type storeReader interface {
	Ping(context.Context) error
	Events(context.Context, persist.Query) ([]persist.Event, error)
	DeadLetters(context.Context, persist.Query) ([]persist.DeadLetter, error)
	CountDeadLetters(context.Context) (int64, error)
	Parked(context.Context, persist.Query) ([]persist.Parked, error)
	CountParked(context.Context) (map[string]int64, error)
	LastCursor(context.Context) (persist.Cursor, error)
	Feed(context.Context, persist.FeedQuery) ([]persist.Event, error)
	CountFeed(context.Context, persist.FeedQuery) (int64, error)
	LoadCursor(ctx context.Context, reader string) (persist.Cursor, error)
	ListCursors(context.Context) (map[string]persist.Cursor, error)
	LoadCheckpoint(ctx context.Context, name string) ([]byte, error)
	LoadState(ctx context.Context, trigger string, after int64) ([]persist.StateSegment, error)
	Settings(ctx context.Context, kind string, after persist.Revision) ([]persist.Setting, error)
}

// A unitStore is the store as one unit sees it. Each of its writes is refused once the unit has lost its lease, if it
// has one, or the store has been rolled back.
//
// It inherits only reads, so a write that has no method below does not compile. It is deliberately not a
// [persist.RollbackCounter]: after a rollback the whole node starts again, so no unit should recover by itself.
type unitStore struct {
	storeReader
	db         *sqlstore.Database
	merger     *txMerger
	recipients *recipientTable
	redact     func(string) string

	// lease is nil while the unit needs none. The reconciler changes it when a stream becomes exclusive, or shared again.
	lease atomic.Pointer[cluster.Lease]
	// rolledBack is closed when the store goes back from where this unit's node read it.
	rolledBack <-chan struct{}
	// onLeaseLost is called with the error of a write that the present lease has refused.
	onLeaseLost func(refusal error)
}

var _ persist.Store = (*unitStore)(nil)

func (s *unitStore) hasLease() bool { return s.lease.Load() != nil }

// withFence gives a write the fence that it must pass.
func (s *unitStore) withFence(write func(sqlstore.Fence) error) error {
	lease := s.lease.Load()
	err := write(func(script *sqlstore.Script) error {
		switch {
		case chans.IsClosed(s.rolledBack):
			return errRolledBack
		case lease == nil:
			return nil
		}
		return lease.Fence(script)
	})
	// A lease that the reconciler has given up meanwhile was not lost. The write is tried again without it.
	if errors.Is(err, cluster.ErrFenced) && s.lease.Load() == lease {
		s.onLeaseLost(err)
	}
	return err
}

// write runs one write on a fenced view of the store.
func (s *unitStore) write(write func(sqlstore.FencedStore) error) error {
	return s.withFence(func(fence sqlstore.Fence) error { return write(s.db.Fenced(fence)) })
}

// writeAndReturn is [unitStore.write] for a write that has a result.
func writeAndReturn[T any](s *unitStore, write func(sqlstore.FencedStore) (T, error)) (result T, err error) {
	err = s.write(func(store sqlstore.FencedStore) (err error) {
		result, err = write(store)
		return err
	})
	return result, err
}

// Append may share its transaction with other units' batches. It also addresses the events, and hides any secret that
// a dead letter's reason quotes.
func (s *unitStore) Append(ctx context.Context, batch persist.Batch) error {
	s.recipients.address(batch.Events)
	for i := range batch.DeadLetters {
		batch.DeadLetters[i].Reason = s.redact(batch.DeadLetters[i].Reason)
	}
	return s.withFence(func(fence sqlstore.Fence) error { return s.merger.append(ctx, batch, fence) })
}

func (s *unitStore) SaveCursor(ctx context.Context, reader string, at persist.Cursor) error {
	return s.write(func(store sqlstore.FencedStore) error { return store.SaveCursor(ctx, reader, at) })
}

func (s *unitStore) DeleteCursor(ctx context.Context, reader string) error {
	return s.write(func(store sqlstore.FencedStore) error { return store.DeleteCursor(ctx, reader) })
}

func (s *unitStore) SaveCheckpoint(ctx context.Context, name string, value []byte) error {
	return s.write(func(store sqlstore.FencedStore) error { return store.SaveCheckpoint(ctx, name, value) })
}

func (s *unitStore) Handle(ctx context.Context, claim persist.Claim, work func(persist.Tx, []bool) error) error {
	return s.write(func(store sqlstore.FencedStore) error { return store.Handle(ctx, claim, work) })
}

func (s *unitStore) PutSetting(ctx context.Context, kind, name string, value []byte) (persist.Revision, error) {
	return writeAndReturn(s, func(store sqlstore.FencedStore) (persist.Revision, error) {
		return store.PutSetting(ctx, kind, name, value)
	})
}

func (s *unitStore) RequestRetry(ctx context.Context, ids []persist.ID) (int, error) {
	return writeAndReturn(s, func(store sqlstore.FencedStore) (int, error) { return store.RequestRetry(ctx, ids) })
}

func (s *unitStore) DropDeadLetters(ctx context.Context, ids []persist.ID) (int, error) {
	return writeAndReturn(s, func(store sqlstore.FencedStore) (int, error) { return store.DropDeadLetters(ctx, ids) })
}

func (s *unitStore) Prune(ctx context.Context, before time.Time, limit int) (int, error) {
	return writeAndReturn(s, func(store sqlstore.FencedStore) (int, error) { return store.Prune(ctx, before, limit) })
}

// Watcher lets the unit share its polls of the store with all the others. See [sqlstore.WatcherOf].
func (s *unitStore) Watcher() *sqlstore.Watcher { return sqlstore.WatcherOf(sqlstore.New(s.db)) }

// KeepsParts implements [persist.PartKeeper], as both built-in stores do.
func (*unitStore) KeepsParts() {}

// Close does nothing, because the service owns the store.
func (*unitStore) Close() error { return nil }
