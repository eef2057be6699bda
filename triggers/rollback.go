package triggers

import (
	"context"
	"errors"

	"github.com/triggerd/triggerd/persist"
)

var errRolledBack = errors.New("the store has gone back in time, or moved to another copy")

// followRollback has the runner read again what it took from a store that has since gone back: each trigger's state,
// and each source's position. The caller has the turn to refresh, and goes on to the holds and the parked messages.
func (r *Runner) followRollback(ctx context.Context) error {
	store, ok := r.config.Store.(persist.RollbackCounter)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	if err := store.Ping(ctx); err != nil {
		return err
	}
	before := r.rollbacks
	r.rollbacks = store.Rollbacks()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.rollbacks == before || !r.started {
		return nil
	}
	r.log.Error("state and positions are read again; commits that the store lacks are lost", "cause", errRolledBack)
	// State goes first. Otherwise a message that is read again could be taken for a copy, by a mark that was lost.
	for _, k := range r.keepers() {
		k.outdated.Store(true)
		signal(k.wake)
	}
	for _, s := range r.streams {
		if !s.idle() {
			s.fail(errRolledBack)
		}
	}
	return nil
}
