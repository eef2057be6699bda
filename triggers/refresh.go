package triggers

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	// refreshPeriod is how soon the runner learns what other processes have paused, resumed or left parked.
	refreshPeriod = time.Second
	readTimeout   = time.Minute
)

var errRolledBack = errors.New("the store has gone back in time, or moved to another copy")

// Pause has a trigger's messages parked and its timers held back, or a loop stopped, until it is resumed. A call that
// is under way may still finish. If the store is a persist.Settings, the pause survives a restart and reaches every
// runner that shares the store.
func (r *Runner) Pause(ctx context.Context, trigger string) error {
	return r.changeHold(ctx, trigger, r.env.holds.Pause)
}

// Resume ends a pause or a quarantine. The trigger gets its parked messages in order, and then goes live.
func (r *Runner) Resume(ctx context.Context, trigger string) error {
	return r.changeHold(ctx, trigger, r.env.holds.Resume)
}

func (r *Runner) changeHold(ctx context.Context, trigger string, change func(context.Context, string) error) error {
	if r.registry.entries.find(trigger) == nil {
		return fmt.Errorf("there is no trigger %q", trigger)
	}
	if err := change(ctx, trigger); err != nil {
		return err
	}
	r.registry.sync([]string{trigger})
	return nil
}

// Refresh reads at once what other processes have paused, resumed or left parked. The runner does that every second.
func (r *Runner) Refresh(ctx context.Context) error { return r.refresher.refresh(ctx) }

// A refresher brings the registry up to date with what other processes have done to the store.
type refresher struct {
	env      *environment
	registry *registry

	lock      chans.Mutex // held for a whole refresh
	rollbacks int64       // the store's count at the last refresh
}

func newRefresher(env *environment, registry *registry) *refresher {
	return &refresher{env: env, registry: registry, lock: chans.NewMutex()}
}

// run refreshes periodically until ctx ends. It also does so after each quarantine, which a refresh stores.
func (r *refresher) run(ctx context.Context) {
	tick := time.NewTicker(refreshPeriod)
	defer tick.Stop()
	watcher := sqlstore.WatcherOf(r.env.config.Store)
	for {
		select {
		case <-tick.C:
			_ = r.refreshThrough(ctx, watcher) // The status shows the error.
		case <-r.env.quarantined:
			_ = r.refresh(ctx)
		case <-ctx.Done():
			return
		}
	}
}

func (r *refresher) refresh(ctx context.Context) error { return r.refreshThrough(ctx, nil) }

// refreshThrough shares its queries with the process's other runners, unless watcher is nil.
func (r *refresher) refreshThrough(ctx context.Context, watcher *sqlstore.Watcher) error {
	if err := r.lock.Lock(ctx); err != nil {
		return err
	}
	defer r.lock.Unlock()
	changed, err := r.read(ctx, watcher)
	r.registry.sync(changed)
	if ctx.Err() == nil {
		r.env.store.noteRead(err)
	}
	return err
}

// read returns the triggers whose holds may have changed, and those with parked messages. After an error it returns the
// ones that it has found so far.
func (r *refresher) read(ctx context.Context, watcher *sqlstore.Watcher) (changed []string, err error) {
	if err := r.checkRollback(ctx, watcher); err != nil {
		return nil, err
	}
	syncHolds := r.env.holds.Sync
	if watcher != nil {
		syncHolds = r.env.holds.Poll
	}
	changed, err = syncHolds(ctx)
	if err != nil || !r.env.canPark() {
		return changed, err
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	noteCounts := r.beginParkedCount(ctx)
	countParked := r.env.parking.Store.CountParked
	if watcher != nil {
		countParked = watcher.Parked
	}
	counts, err := countParked(ctx)
	if err != nil {
		return changed, err
	}
	r.registry.setParkedCounts(counts)
	noteCounts(counts)
	return slices.AppendSeq(changed, maps.Keys(counts)), nil
}

// checkRollback notices a store that has lost commits, as after a failover to a replica. What the runner has in memory
// is then ahead of the store, and must be read again.
func (r *refresher) checkRollback(ctx context.Context, watcher *sqlstore.Watcher) error {
	store, ok := r.env.config.Store.(persist.RollbackCounter)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	ping := store.Ping
	if watcher != nil {
		ping = watcher.Ping
	}
	if err := ping(ctx); err != nil {
		return err
	}
	before := r.rollbacks
	r.rollbacks = store.Rollbacks()
	if r.rollbacks == before {
		return nil
	}
	if reloaded := r.registry.reload(errRolledBack); reloaded {
		r.env.config.Logger.Error("state and positions are read again; commits that the store lacks are lost",
			"cause", errRolledBack)
	}
	return nil
}
