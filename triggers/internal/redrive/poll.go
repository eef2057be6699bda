package redrive

import (
	"context"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	pollPeriod = time.Second
	// After a round that has read the same letters as the last, the next waits this long for each, up to longestPause.
	pausePerLetter = time.Millisecond
	longestPause   = 5 * time.Minute
)

// lettersRead tells one round's letters from another's.
type lettersRead struct {
	count int
	last  persist.Cursor
}

// Run retries the dead letters that are marked, until ctx ends. Those that cannot be retried yet, as for a trigger that
// is paused, are not read again and again.
func (r *Redriver) Run(ctx context.Context) {
	watcher := sqlstore.WatcherOf(r.config.Store)
	for pause := pollPeriod; retry.Sleep(ctx, pause) == nil; {
		readInVain, err := r.poll(ctx, watcher)
		if err != nil && ctx.Err() == nil {
			r.config.Logger.Debug("cannot retry dead letters just now", "error", err)
		}
		pause = min(max(time.Duration(readInVain)*pausePerLetter, pollPeriod), longestPause)
	}
}

// poll makes a round, unless the watcher shows that it would retry nothing. watcher may be nil. That, or a decoder that
// is down, can leave a round with nothing done, and poll then returns how many letters it has read.
func (r *Redriver) poll(ctx context.Context, watcher *sqlstore.Watcher) (readInVain int, _ error) {
	if err := r.lock.Lock(ctx); err != nil {
		return 0, err
	}
	defer r.lock.Unlock()
	if err := r.storeEarlierResults(ctx); err != nil || r.config.Streams.IsEmpty() {
		return 0, err
	}
	if watcher != nil {
		reading, cancel := context.WithTimeout(ctx, readTimeout)
		defer cancel()
		groups, err := watcher.Marked(reading)
		if err != nil || !slices.ContainsFunc(groups, r.canRetry) {
			return 0, err
		}
		defer watcher.ForgetMarked()
	}
	before := r.read
	if err := r.retryPages(ctx); err != nil || r.read != before || watcher != nil && len(r.waiting) == 0 {
		return 0, err
	}
	return r.read.count, nil
}

// canRetry reports whether a round would now do anything with a group's letters.
func (r *Redriver) canRetry(group sqlstore.MarkedGroup) bool {
	letter := persist.DeadLetter{Stream: group.Stream, Trigger: group.Trigger, Sink: group.Sink}
	if _, holdsEvent := letter.RefusedEvent(); holdsEvent {
		return r.config.Streams.HasTrigger(letter.Trigger)
	}
	stream, runsHere := r.config.Streams.StreamFor(&letter)
	if !runsHere || letter.Trigger == "" {
		return runsHere
	}
	trigger, exists := stream.Trigger(letter.Trigger)
	_, slow := r.slow[letter.Trigger]
	return exists && !slow && trigger.IsLive()
}
