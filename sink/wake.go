package sink

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	// fewSinks is as many as Wake simply has read the store. For more, one query finds those that have events.
	fewSinks = 4
	// A commit within these limits is handed to its sinks. Beside a larger one's delivery, reading it back costs little.
	maxHandedEvents = 256
	maxHandedBytes  = 64 << 10
	// maxHandovers is how many may wait for one sink.
	maxHandovers = 4
)

// Wake says that events have been stored; call it from the writer's OnCommit. Without it they are found within a
// second or so. [Dispatcher.WakeFor] is quicker.
func (d *Dispatcher) Wake() {
	if d.watcher != nil && len(d.followers) > fewSinks {
		chans.Signal(d.woken)
	} else {
		d.wakeAll()
	}
}

func (d *Dispatcher) wakeAll() {
	for _, f := range d.followers {
		chans.Signal(f.wake)
	}
}

// WakeFor is Wake for a caller that has the events of a commit, as in the writer's OnCommit. It wakes only the sinks
// that they are for, and a sink that is up to date gets them without reading the store.
//
// They must be all the new events of one append, in order and with their cursors. WakeFor keeps none of their bytes,
// and does not block.
func (d *Dispatcher) WakeFor(events []persist.Event) {
	if len(events) == 0 {
		return
	}
	addressees, canHand := sqlstore.AddresseesOf(events), d.watcher != nil && canHandOver(events)
	for _, f := range d.followers {
		if f.gets(addressees) && (!canHand || !f.hand(events)) {
			chans.Signal(f.wake)
		}
	}
}

// wakeConcerned follows each Wake by waking the sinks that have new events, until ctx ends.
func (d *Dispatcher) wakeConcerned(ctx context.Context) {
	var after persist.Cursor // zero until the first Wake, which is for every sink
	for chans.Receive(ctx, d.woken) == nil {
		reading, cancel := context.WithTimeout(ctx, storeTimeout)
		last, err := d.config.Store.LastCursor(reading)
		var found sqlstore.Addressees
		if err == nil && after > 0 {
			found, err = d.watcher.Database().Addressees(reading, after, last, scanSpan)
		}
		cancel()
		for _, f := range d.followers {
			if err != nil || found.Through < last || f.gets(found) {
				chans.Signal(f.wake)
			}
		}
		after = last
	}
}

// A handover is a sink's events between two cursors, on their way from a commit to the sink's reader.
type handover struct {
	after, through persist.Cursor
	events         []persist.Event
	rollbacks      int64 // the follower's count, since a rollback may lose the commit
}

// canHandOver reports that a commit is small, and that no other event can lie between its own.
func canHandOver(events []persist.Event) bool {
	first, last := events[0].Cursor, events[len(events)-1].Cursor
	return len(events) <= maxHandedEvents && first > 0 && int(last-first) == len(events)-1 &&
		persist.Batch{Events: events}.Size() <= maxHandedBytes
}

// hand gives the reader the sink's events among those of a commit, as the store would return them. It reports false if
// the reader must read them itself.
func (f *follower) hand(commit []persist.Event) bool {
	h := handover{after: commit[0].Cursor - 1, through: commit[len(commit)-1].Cursor, rollbacks: f.rollbacks.Load()}
	follows := f.triggers.Load().set()
	for _, e := range commit {
		if e.To != f.name && (e.To != "" || !follows[e.Trigger]) && !slices.Contains(e.For, f.name) {
			continue
		}
		e.Time = time.UnixMicro(sqlstore.Clamp(e.Time).UnixMicro()).UTC()
		e.Key, e.Data, e.For = bytes.Clone(e.Key), bytes.Clone(e.Data), nil
		h.events = append(h.events, e)
	}
	select {
	case f.handed <- h:
		return true
	default:
		return false
	}
}

// take adds a handover to the window, and reports whether that leaves nothing to read from the store. There is
// something if another commit came before it.
func (f *follower) take(h handover) bool {
	read := f.window.state().read
	if read < h.after || h.rollbacks != f.rollbacks.Load() || f.outdated() {
		return false
	}
	f.addPage(slices.DeleteFunc(h.events, func(e persist.Event) bool { return e.Cursor <= read }), h.through)
	return !f.window.state().full
}

// skipPoll reports that the sink has nothing to read, and moves it past the events of others. It uses only answers that
// all sinks share, so idle sinks cost the store no more than one does. After an error it reports false, and the sink's
// own read then meets that error.
func (f *follower) skipPoll(ctx context.Context) bool {
	watcher, wasBusy := f.dispatcher.watcher, f.busy
	f.busy = false
	needsProbes, _ := f.window.needsProbes()
	if watcher == nil || wasBusy || needsProbes || f.retriesAsked.Load() != f.retriesClear.Load() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	position, err := watcher.Position(ctx)
	if err != nil || f.outdated() {
		return false
	}
	state := f.window.state()
	if !state.full && state.retries == 0 && f.mayHaveRetries(ctx) {
		return false
	}
	after, last := state.read, persist.Cursor(position[0])
	if state.full {
		after = max(after, f.counted)
	}
	if after >= last {
		return true
	}
	passed, err := watcher.PassOver(ctx, after, last, f.gets)
	if err != nil || f.outdated() {
		return false
	}
	if state.full {
		f.counted = passed
	} else {
		f.addPage(nil, passed)
	}
	return passed >= last
}

// mayHaveRetries reports false if none of the sink's dead letters was marked for a retry a moment ago.
func (f *follower) mayHaveRetries(ctx context.Context) bool {
	if f.dispatcher.watcher == nil {
		return true
	}
	groups, err := f.dispatcher.watcher.Marked(ctx)
	return err != nil || slices.ContainsFunc(groups, func(g sqlstore.MarkedGroup) bool { return g.Sink == f.name })
}
