package sink

import (
	"context"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/triggerd/triggerd/internal/holds/giveup"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	// maxStuck bounds [Status.Stuck].
	maxStuck = 10
	// nextRequestPause is the wait before another look at the requests, when one was carried out and more are left.
	nextRequestPause = 20 * time.Millisecond
)

// A StuckEvent is one that keeps failing, and is tried again until it is delivered or becomes a dead letter. The events
// that must follow it wait.
type StuckEvent struct {
	ID  persist.ID
	Key []byte
	// Since is when it first failed in this run, and Err is its latest error.
	Since time.Time
	Err   error
}

// DeadLetter has a sink give up on events that are failing, such as those in [Status.Stuck], and store them as dead
// letters, whatever its policy. An event that the sink is not waiting to deliver is an error, and then nothing is done.
//
// The request is stored, so it survives a restart and reaches every dispatcher that shares the store. DeadLetter
// returns once it is durable. The sink acts on it within a second or so if the event is failing, and otherwise when the
// event next fails. An event that is delivered first stays delivered.
func (d *Dispatcher) DeadLetter(ctx context.Context, sink string, events ...persist.ID) error {
	f, err := d.follower(sink)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return giveup.Ask(ctx, f.store, sink, f.triggers.Load().names, events)
}

// stuck lists the oldest events that have been failing for some time, and counts all that are failing.
func (w *window) stuck(minAge time.Duration) (oldest []StuckEvent, failing int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, left := 0, w.failing; i < w.items.Len() && left > 0 && len(oldest) < maxStuck; i++ {
		it := w.items.At(i)
		if it.failure == nil || it.failure.err == nil {
			continue
		}
		left--
		if time.Since(it.failure.since) >= minAge {
			oldest = append(oldest, StuckEvent{
				ID: it.event.ID, Key: slices.Clone(it.event.Key), Since: it.failure.since, Err: it.failure.err,
			})
		}
	}
	return oldest, w.failing
}

// followRequests carries out the requests to make dead letters, until ctx ends. It reads the store only while some
// event is failing.
func (f *follower) followRequests(ctx context.Context) {
	for pause := pollPeriod; retry.Sleep(ctx, pause) == nil; {
		more := false
		if f.window.state().failing > 0 || pause == nextRequestPause {
			more, _ = f.carryOutRequests(ctx) // The reader reports a store that is down.
		}
		pause = pollPeriod
		if more {
			pause = nextRequestPause
		}
	}
}

// carryOutRequests reports whether it made a dead letter and has requests left.
func (f *follower) carryOutRequests(ctx context.Context) (more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	requests, err := giveup.Pending(ctx, f.store, f.name)
	if err != nil {
		return false, err
	}
	made, left := false, false
	for _, request := range requests {
		it, cause, obsolete := f.window.takeRequested(request)
		switch {
		case it != nil:
			if !f.abandon(ctx, it, cause) {
				return false, nil
			}
			made = true
		case !obsolete:
			left = true
			continue
		}
		if err := giveup.Clear(ctx, f.store, f.name, request.Event); err != nil {
			return false, err
		}
	}
	return made && left, nil
}

// abandon makes a dead letter of an item from takeRequested, and releases it. It reports false if the letter could not
// be stored.
func (f *follower) abandon(ctx context.Context, it *item, cause string) bool {
	letter := letterOf(f.name, it.event, fmt.Errorf("given up on request: %s", cause))
	results := make([]result, 1)
	if f.record(ctx, persist.Change{DeadLetters: []persist.DeadLetter{letter}}) {
		f.log.Info("an event is a dead letter, as was asked", "event", it.event.ID)
		f.counts.deadLetters.Add(1)
		f.health.noteProgress(false)
		results[0].outcome = abandoned
	}
	f.release(call{items: []*item{it}, queue: rechecks}, results)
	return results[0].done()
}

// takeRequested takes a requested event as if for a call from the rechecks, and returns it with the text of its latest
// error. It returns no item unless the event has failed and is between attempts. A request is obsolete if its event is
// finished.
func (w *window) takeRequested(request giveup.Request) (_ *item, cause string, obsolete bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	at := sort.Search(w.items.Len(), func(i int) bool { return w.items.At(i).event.Cursor >= request.Cursor })
	if at == w.items.Len() || w.items.At(at).event.ID != request.Event {
		return nil, "", request.Cursor <= w.read
	}
	it := w.items.At(at)
	if it.failure == nil || it.failure.err == nil {
		return nil, "", false
	}
	it.failure.giveUpRequested = true
	if it.keyGroup.items[0] != it || !w.withdraw(it.keyGroup) {
		return nil, "", false
	}
	it.keyGroup.taken = 1
	w.waiting--
	w.scheduler.busy[rechecks]++
	return it, it.failure.err.Error(), false
}
