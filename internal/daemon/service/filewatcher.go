package service

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/retry"
)

// reloadRetryPeriod spaces out the attempts at a reload that has failed. Its cause may be in no file that is watched,
// such as a new secret that has yet to be mounted.
const reloadRetryPeriod = 5 * time.Second

// A fileWatcher compares a configuration's files with what was loaded. It has new secrets applied, and with
// reload_on_change the other changes too.
type fileWatcher struct {
	reloader       *reloader
	files, secrets changeTracker
}

// A fileState is how some of a configuration's files stand.
type fileState struct {
	of      *config.Config
	changed string // the first that differs from what was loaded, if any
	digest  uint64
}

func stateOf(c *config.Config, secrets bool) fileState {
	state := fileState{of: c}
	for i := range c.Sources {
		if source := &c.Sources[i]; source.Secret == secrets {
			changed, digest := source.Compare()
			state.digest = state.digest*31 + digest
			if changed && state.changed == "" {
				state.changed = source.Path
			}
		}
	}
	return state
}

// A changeTracker says when a change is to be applied.
type changeTracker struct {
	last, tried fileState
	retryAt     time.Time
}

// isDue takes each state in turn. One must be seen twice running, so that a file which is being written is left alone.
func (t *changeTracker) isDue(state fileState, failing bool) bool {
	settled := state == t.last
	t.last = state
	if !settled || state.changed == "" && !failing || state == t.tried && time.Now().Before(t.retryAt) {
		return false
	}
	t.tried, t.retryAt = state, time.Now().Add(reloadRetryPeriod)
	return true
}

func (w *fileWatcher) run(ctx context.Context) {
	for retry.Sleep(ctx, watchPeriod) == nil {
		w.look()
	}
}

func (w *fileWatcher) look() {
	r := w.reloader
	file := r.latestFile()
	files := stateOf(file, false)
	r.onDisk.Store(&files)
	if file.ReloadOnChange && w.files.isDue(files, r.reloadErr() != nil) {
		next, err := file.LoadAgain()
		if stateOf(file, false) == files { // otherwise it may have read some files before a change, and some after
			r.replace(file, next, err, &r.reloads)
		}
	}
	if secrets := stateOf(file, true); w.secrets.isDue(secrets, r.rotationErr() != nil) {
		next, err := file.WithNewSecrets()
		if stateOf(file, true) == secrets {
			r.replace(file, next, err, &r.rotations)
		}
	}
}
