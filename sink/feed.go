package sink

import (
	"context"
	"sync"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	// scanSpan bounds the events that one query looks through, for a sink that gets few of them.
	scanSpan = 200_000
	// A query of a sink with more than manyTriggers names only those that occur in the next narrowedSpan events.
	manyTriggers = 100
	narrowedSpan = 2000
)

// A triggerList is the triggers that a sink follows. It never changes.
type triggerList struct {
	names []string
	set   func() map[string]bool // made on first use, which spares a list that is soon replaced

	// earlier, if set, is the list for the events up to since, unless the store has been rolled back.
	earlier   *triggerList
	since     persist.Cursor
	rollbacks int64
}

// setTriggers changes the list. An idle sink passes over other triggers' events only now and then. It must not be given
// those because it has yet to, so the old list stays in force for the events that are known to be stored.
func (f *follower) setTriggers(names []string) {
	next, watcher := newTriggerList(names), f.dispatcher.watcher
	if watcher != nil && f.caughtUp.Load() {
		next.rollbacks, next.since = f.rollbacks.Load(), persist.Cursor(watcher.Database().History.Memory().Seen[0])
		next.earlier = f.triggers.Load().trimmed(f.window.state().read)
	}
	f.triggers.Store(next)
	if next.since > f.window.state().read {
		chans.Signal(f.wake)
	}
}

// trimmed returns the list without the earlier ones that are only for events up to read.
func (l *triggerList) trimmed(read persist.Cursor) *triggerList {
	kept := *l
	kept.earlier = nil
	if l.earlier != nil && l.since > read {
		kept.earlier = l.earlier.trimmed(read)
	}
	return &kept
}

func newTriggerList(names []string) *triggerList {
	return &triggerList{names: names, set: sync.OnceValue(func() map[string]bool {
		set := make(map[string]bool, len(names))
		for _, name := range names {
			set[name] = true
		}
		return set
	})}
}

// among returns those of some triggers that the list has. It goes through the shorter of the two.
func (l *triggerList) among(triggers map[string]bool) (both []string) {
	fewer, more := l.set(), triggers
	if len(more) < len(fewer) {
		fewer, more = more, fewer
	}
	for name, counts := range fewer {
		if counts && more[name] {
			both = append(both, name)
		}
	}
	return both
}

// gets reports whether any of some events is for the sink.
func (f *follower) gets(events sqlstore.Addressees) bool {
	return events.Sinks[f.name] || len(f.triggers.Load().among(events.Triggers)) > 0
}

// bound sets the Triggers and Through of a query, so that its work grows with neither the store nor the triggers.
func (f *follower) bound(ctx context.Context, query *persist.FeedQuery, last persist.Cursor) (err error) {
	follows, watcher := f.triggers.Load(), f.dispatcher.watcher
	for follows.earlier != nil && query.After < follows.since && follows.rollbacks == f.rollbacks.Load() {
		follows, last = follows.earlier, min(last, follows.since)
	}
	if len(follows.names) <= manyTriggers || watcher == nil {
		query.Triggers = follows.names
		query.Through, err = f.spanEnd(ctx, query.After, last)
		return err
	}
	found, err := watcher.Database().Addressees(ctx, query.After, last, narrowedSpan)
	query.Triggers, query.Through = follows.among(found.Triggers), found.Through
	return err
}

// spanEnd returns where a query that begins after a cursor should stop. A store skips millions of cursors when its
// server restarts, so a long way is not taken a span at a time until it is known to have events.
func (f *follower) spanEnd(ctx context.Context, after, last persist.Cursor) (persist.Cursor, error) {
	if last-after > 5*scanSpan {
		next, err := f.store.Events(ctx, persist.Query{After: after, Limit: 1})
		if err != nil || len(next) == 0 {
			return last, err
		}
		after = next[0].Cursor - 1
	}
	return min(last, after+scanSpan), nil
}
