package sqlstore

import (
	"fmt"
	"time"
)

// reloadPeriod is far longer than a runner takes to notice a rollback and open its sources again.
const reloadPeriod = time.Minute

// reloads protects the checkpoints after the store has lost commits. A source's stored position has then gone back with
// the events, so the source will read their messages again, unless it first overwrites that position with the one in
// its memory. So for a time after a loss, a checkpoint must be loaded before it may be saved. The time is limited
// because a program may save a checkpoint that it never loads.
type reloads struct {
	until  time.Time
	loaded map[string]bool
}

func (r *reloads) begin() { *r = reloads{time.Now().Add(reloadPeriod), map[string]bool{}} }

// noteLoaded takes the count of rollbacks from before the checkpoint was read.
func (h *History) noteLoaded(name string, rollbacks int64) {
	if h == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if rollbacks == h.rollbacks && time.Now().Before(h.reloads.until) {
		h.reloads.loaded[name] = true
	}
}

func (h *History) maySave(name string) error {
	if h == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Now().Before(h.reloads.until) && !h.reloads.loaded[name] {
		return fmt.Errorf("the store has gone back in time since checkpoint %.200q was loaded; load it again", name)
	}
	return nil
}
