package state

import (
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/triggers/internal/keyed"
)

const loadTimeout = time.Minute

// A loader reads a trigger's log from the store. It is not safe for concurrent use.
//
// While it loads, the trigger takes no messages, through no fault of its own. The loader therefore counts towards
// [Shared.IsLoading], which suspends the streams' deadlines. Failing those messages instead would have them delivered
// again, perhaps out of order.
type loader struct {
	shared *Shared
	config *Config

	suspending bool // it counts towards Shared.IsLoading
	lastFailed bool
	counted    bool // the stream's Aging knows the size of the stored generation
}

// load returns the stored state.
func (l *loader) load(ctx context.Context) (*keyed.Table, error) {
	// If messages can be parked, only the first attempt suspends the streams. The runner notices an outage of such a store
	// by itself, and a fault in this trigger's state alone must not stop the other triggers.
	l.suspendStreams(!l.shared.CanPark || !l.lastFailed)
	table, storeIsDown, err := l.replay(ctx)
	l.lastFailed = err != nil
	l.suspendStreams(storeIsDown && !l.shared.CanPark)
	if err != nil {
		return nil, err
	}

	if stream := l.config.Stream; stream != nil {
		table.AdoptStream(stream.Name, stream.FormerNames)
		if !l.counted {
			l.counted = true
			stream.Aging.noteRestored(table.Generation())
		}
	}
	return table, nil
}

func (l *loader) replay(ctx context.Context) (_ *keyed.Table, storeIsDown bool, err error) {
	defer contain.Recover(&err)
	table := keyed.New(l.config.Options.Version)
	discarded := false
	var after int64
	for {
		page, err := l.readPage(ctx, after)
		if err != nil {
			return nil, !errors.Is(err, persist.ErrRefused), err
		}
		if len(page) == 0 {
			break
		}
		for _, segment := range page {
			err := table.Replay(segment.Number, segment.Data)
			if errors.Is(err, keyed.ErrOtherVersion) {
				discarded = true
			} else if err != nil {
				return nil, false, err
			}
			after = segment.Number
		}
	}
	if discarded {
		l.config.Logger.Warn(
			"the trigger has changed in a way that its stored state and timers do not fit, so they are discarded")
	}
	return table, false, nil
}

func (l *loader) readPage(ctx context.Context, after int64) ([]persist.StateSegment, error) {
	ctx, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	return l.shared.Store.LoadState(ctx, l.config.Name, after)
}

func (l *loader) suspendStreams(suspend bool) {
	switch {
	case suspend && !l.suspending:
		l.shared.loading.Add(1)
	case !suspend && l.suspending:
		l.shared.loading.Add(-1)
	}
	l.suspending = suspend
}
