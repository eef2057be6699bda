package sink

import (
	"context"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// When the store goes back in time, a sink's window and cursor are ahead of it. What the sink had stored since is gone:
// its outputs, its dead letters, and an exactly-once handler's writes. So it drops its window, and starts again from
// the cursor that the store now has.

func rollbacksOf(store persist.Store) int64 {
	if counter, ok := store.(persist.RollbackCounter); ok {
		return counter.Rollbacks()
	}
	return 0
}

// outdated reports that the window was filled before the store's last rollback.
func (f *follower) outdated() bool { return rollbacksOf(f.store) != f.rollbacks.Load() }

// unlessOutdated returns a context under which the built-in stores refuse a write for an outdated window. Looking
// beforehand is not enough, as the write itself may be what finds the rollback.
func (f *follower) unlessOutdated(ctx context.Context) context.Context {
	return sqlstore.UnlessOutdated(ctx, f.outdated)
}

// drop finishes a call's items without delivering them.
func (f *follower) drop(c call) {
	results := make([]result, len(c.items))
	for i := range results {
		results[i].outcome = abandoned
	}
	f.window.release(c, results)
	chans.Signal(f.wake)
}

// rewind goes back to the stored cursor, once the window is empty. It reports whether it has.
func (f *follower) rewind(ctx context.Context) (bool, error) {
	if f.window.state().open > 0 {
		return false, nil
	}
	rollbacks := rollbacksOf(f.store)
	cursors, err := f.store.ListCursors(ctx)
	if err != nil {
		return false, err
	}
	at, known := cursors[f.name]
	if !known { // the store is from before the sink was added
		at = f.start
		if err := f.store.SaveCursor(ctx, f.name, at); err != nil {
			return false, err
		}
	}
	f.saveMu.Lock()
	defer f.saveMu.Unlock()
	f.window.rewind(at)
	f.saved, f.counted = at, 0
	f.unread.Store(0)
	f.rollbacks.Store(rollbacks)
	f.log.Warn("the store has gone back in time, or moved to another copy; the sink goes on from its stored cursor")
	return true, nil
}

// rewind moves the window back to a cursor. It must have no open items, or they would be added a second time.
func (w *window) rewind(to persist.Cursor) {
	w.mu.Lock()
	defer w.mu.Unlock()
	clear(w.ahead)
	w.read = to
}
