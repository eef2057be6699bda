package triggers

import (
	"context"
	"fmt"
	"time"
)

// refreshPeriod is how soon the runner learns what other processes have paused, resumed or left parked.
const refreshPeriod = time.Second

// Pause has a trigger's messages parked and its timers held back, or a loop stopped, until it is resumed. A call that
// is under way may still finish. If the store is a persist.Settings, the pause survives a restart and reaches every
// runner that shares the store.
func (r *Runner) Pause(ctx context.Context, trigger string) error {
	return r.changeHold(ctx, trigger, r.holds.Pause)
}

// Resume ends a pause or a quarantine. The trigger gets its parked messages in order, and then goes live.
func (r *Runner) Resume(ctx context.Context, trigger string) error {
	return r.changeHold(ctx, trigger, r.holds.Resume)
}

func (r *Runner) changeHold(ctx context.Context, trigger string, change func(context.Context, string) error) error {
	if r.worker(trigger) == nil {
		return fmt.Errorf("there is no trigger %q", trigger)
	}
	if err := change(ctx, trigger); err != nil {
		return err
	}
	r.follow([]string{trigger})
	return nil
}

// Refresh reads at once what other processes have paused, resumed or left parked. The runner does that every second.
func (r *Runner) Refresh(ctx context.Context) error {
	if err := r.refreshing.take(ctx); err != nil {
		return err
	}
	defer r.refreshing.give()
	var changed []string
	err := r.followRollback(ctx)
	if err == nil {
		changed, err = r.holds.Sync(ctx)
	}
	if err == nil && r.parking != nil {
		reading, cancel := context.WithTimeout(ctx, loadTimeout)
		defer cancel()
		var counts map[string]int64
		if counts, err = r.parking.CountParked(reading); err == nil {
			r.parked.Store(&counts)
			for name := range counts {
				changed = append(changed, name)
			}
		}
	}
	r.follow(changed)
	if ctx.Err() == nil {
		r.readErr.Store(&err)
	}
	return err
}

func (r *Runner) follow(names []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range names {
		if w := r.worker(name); w != nil && r.started {
			r.takeUp(w)
		}
	}
}

// takeUp diverts a worker that is held, or has messages waiting in the store. The caller has the lock.
func (r *Runner) takeUp(w *worker) {
	w.followHold()
	if (*r.parked.Load())[w.name] > 0 || r.leftParked[w.name] {
		delete(r.leftParked, w.name)
		w.divert("it has parked messages")
	}
}

// keepRefreshing stores quarantines as they come, and reads the store periodically, until ctx ends.
func (r *Runner) keepRefreshing(ctx context.Context) {
	tick := time.NewTicker(refreshPeriod)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
		case <-r.unsynced:
		case <-ctx.Done():
			return
		}
		_ = r.Refresh(ctx) // the status shows it
	}
}
