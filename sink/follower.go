package sink

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	storeTimeout = 30 * time.Second
	// pollPeriod finds what no Wake announces: other processes' events, and requests to retry dead letters.
	pollPeriod = time.Second
	// A cursor is saved at most this often after deliveries, and this often while it only passes others' events.
	saveAfterWork = 100 * time.Millisecond
	saveWhenIdle  = 5 * time.Second
)

// A follower drives one sink. One goroutine reads the store into its window, several deliver from it, one saves the
// cursor, and one makes the dead letters that an operator asks for.
type follower struct {
	Target
	name       string
	dispatcher *Dispatcher
	store      persist.Store
	log        *slog.Logger
	window     *window
	limiter    *rate.Limiter // nil for no limit
	wake       chan struct{}
	handed     chan handover
	moved      chan struct{} // signalled when deliveries finish

	triggers  atomic.Pointer[triggerList]
	start     persist.Cursor // the cursor when the dispatcher was made
	rollbacks atomic.Int64   // the store's count when the window began to fill

	holdMu  sync.Mutex // guards crashes, and keeps the window in step with the board
	crashes holds.Crashes

	// Only the goroutine that reads the store uses these.
	counted      persist.Cursor // unread counts the events from the window's end up to here
	busy         bool           // events have come since the last poll
	retriesDueAt time.Time
	lookahead    lookahead

	saveMu sync.Mutex // guards saved
	saved  persist.Cursor

	unread       atomic.Int64
	working      atomic.Int64 // attempts whose outcome health does not show yet
	retriesAsked atomic.Int64 // how often a search for dead letters to retry has been asked for
	retriesClear atomic.Int64 // the last of those requests after which a search found none
	caughtUp     atomic.Bool  // its last read of the store left nothing unread
	health       health
	counts       counts
}

func newFollower(d *Dispatcher, name string, target Target, start persist.Cursor) *follower {
	f := &follower{
		Target: target.withDefaults(), name: name, dispatcher: d, store: d.config.Store, saved: start, start: start,
		log: d.config.Logger.With("sink", name), wake: make(chan struct{}, 1), moved: make(chan struct{}, 1),
		handed: make(chan handover, maxHandovers),
	}
	if f.Rate > 0 {
		f.BatchSize = int(min(float64(f.BatchSize), math.Ceil(f.Rate)))
		f.limiter = rate.NewLimiter(rate.Limit(f.Rate), f.BatchSize)
	}
	f.triggers.Store(newTriggerList(target.Triggers))
	f.lookahead.backoff = retry.New(f.Backoff, f.MaxBackoff)
	f.window = newWindow(&f.Target, start)
	return f
}

// run takes no more events once ctx ends, and returns when the deliveries under way have. deliveryCtx bounds those.
func (f *follower) run(ctx, deliveryCtx context.Context) {
	share := f.dispatcher.config.Budget.Share()
	defer share.Close()
	f.window.useShare(share)
	defer f.window.wakeTimer.Stop()
	defer context.AfterFunc(ctx, f.window.wakeAll)()
	var tasks sync.WaitGroup
	tasks.Go(func() { f.read(ctx) })
	tasks.Go(func() { f.followRequests(ctx) })
	for range f.Concurrency {
		tasks.Go(func() { f.deliver(ctx, f.unlessOutdated(deliveryCtx)) })
	}
	tasks.Wait()
}

func (f *follower) read(ctx context.Context) {
	poll := time.NewTicker(pollPeriod)
	defer poll.Stop()
	backoff := retry.New(100*time.Millisecond, 5*time.Second)
	for ctx.Err() == nil {
		reading, cancel := context.WithTimeout(ctx, storeTimeout)
		more, err := f.readSome(reading)
		cancel()
		f.caughtUp.Store(err == nil && !more && !f.window.state().full)
		if ctx.Err() != nil {
			return
		}
		if f.health.noteStore(err) {
			f.log.Warn("cannot read the store; retrying", "error", err)
		}
		if err != nil {
			_ = retry.Sleep(ctx, backoff.NextBackOff()) // the loop notices if ctx has ended
			continue
		}
		backoff.Reset()
		if !more {
			f.await(ctx, poll.C)
		}
	}
}

// await returns when there may be something to read: after a wake, a poll, or room in a window that was full.
func (f *follower) await(ctx context.Context, poll <-chan time.Time) {
	var room <-chan struct{}
	wake, handed := f.wake, f.handed
	if f.window.state().full {
		room, wake, handed = f.window.room, nil, nil
	}
	for keepWaiting := true; keepWaiting; {
		select {
		case <-room:
			keepWaiting = f.window.state().full
		case h := <-handed:
			keepWaiting = f.take(h)
		case <-poll:
			// The budget can change whether the window is full, and so which of these channels to wait on.
			keepWaiting = f.skipPoll(ctx) && f.window.state().full == (room != nil)
		case <-wake:
			return
		case <-ctx.Done():
			return
		}
	}
}

// readSome adds a page to the window or, if that is full, counts what waits behind it. It reports whether it should be
// called again at once.
func (f *follower) readSome(ctx context.Context) (more bool, err error) {
	last, err := f.store.LastCursor(ctx)
	if err != nil {
		return false, err
	}
	if f.outdated() {
		return f.rewind(ctx)
	}
	state := f.window.state()
	query := persist.FeedQuery{Sink: f.name, After: state.read, MaxBytes: state.pageBytes}
	if state.full {
		if err := f.findProbes(ctx, query, last); err != nil {
			return false, err
		}
		return f.countUnread(ctx, query, last)
	}
	if state.retries == 0 {
		if err := f.readRetries(ctx, state.pageBytes); err != nil {
			return false, err
		}
	}
	if state.read >= last {
		return false, nil
	}

	if err := f.bound(ctx, &query, last); err != nil {
		return false, err
	}
	page, err := f.store.Feed(ctx, query)
	if err != nil {
		return false, err
	}
	read := query.Through
	if len(page) > 0 {
		read = page[len(page)-1].Cursor
	}
	f.addPage(page, read)
	return read < last || f.window.state().full, nil
}

// addPage adds the sink's next events to the window. It has no others up to read.
func (f *follower) addPage(page []persist.Event, read persist.Cursor) {
	for i := range page {
		if page[i].Cursor <= f.counted {
			f.unread.Add(-1)
		}
	}
	if read >= f.counted {
		f.unread.Store(0)
	}
	f.busy = f.busy || len(page) > 0
	f.window.add(page, read)
}

func (f *follower) countUnread(ctx context.Context, query persist.FeedQuery, last persist.Cursor) (bool, error) {
	query.After = max(query.After, f.counted)
	if query.After >= last {
		return !f.window.state().full, nil
	}
	if err := f.bound(ctx, &query, last); err != nil {
		return false, err
	}
	count, err := f.store.CountFeed(ctx, query)
	if err != nil {
		return false, err
	}
	f.counted = query.Through
	f.unread.Add(count)
	return query.Through < last || !f.window.state().full, nil
}

// readRetries adds a page of the dead letters that wait for another try. None may be in the window.
func (f *follower) readRetries(ctx context.Context, maxBytes int) error {
	asked := f.retriesAsked.Load()
	if asked == f.retriesClear.Load() && (time.Now().Before(f.retriesDueAt) || !f.mayHaveRetries(ctx)) {
		return nil
	}
	letters, err := f.store.DeadLetters(ctx, persist.Query{Sink: f.name, Retry: true, MaxBytes: maxBytes})
	if err != nil {
		return err
	}
	if len(letters) == 0 {
		f.retriesDueAt = time.Now().Add(pollPeriod / 2)
		f.retriesClear.Store(asked)
		f.dispatcher.watcher.ForgetMarked()
	}
	events := make([]persist.Event, len(letters))
	for i, letter := range letters {
		events[i] = eventOf(letter)
	}
	f.window.add(events, 0)
	return nil
}

// keepSaving saves the cursor as it moves, until ctx ends.
func (f *follower) keepSaving(ctx context.Context) {
	idle := time.NewTicker(saveWhenIdle)
	defer idle.Stop()
	for {
		select {
		case <-f.moved:
		case <-idle.C:
			f.awaitTurnToSave(ctx)
		case <-ctx.Done():
			return
		}
		if err := f.save(ctx); err != nil && ctx.Err() == nil {
			f.log.Warn("the cursor will be saved later", "error", err)
			_ = retry.Sleep(ctx, saveWhenIdle) // the loop notices if ctx has ended
		}
		_ = retry.Sleep(ctx, saveAfterWork)
	}
}

// awaitTurnToSave paces the saves of cursors that have only passed others' events. Each costs a sync of the disk, and
// every idle sink has one to make whenever any event has been stored. A delivery ends the wait.
func (f *follower) awaitTurnToSave(ctx context.Context) {
	f.saveMu.Lock()
	moved := f.window.state().passed > f.saved
	f.saveMu.Unlock()
	if moved && f.dispatcher.watcher != nil {
		f.dispatcher.watcher.AwaitIdleSave(ctx, f.moved)
	}
}

func (f *follower) save(ctx context.Context) error {
	f.saveMu.Lock()
	defer f.saveMu.Unlock()
	passed := f.window.state().passed
	if passed <= f.saved || f.outdated() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := f.store.SaveCursor(f.unlessOutdated(ctx), f.name, passed); err != nil {
		return fmt.Errorf("sink %q: %w", f.name, err)
	}
	f.saved = passed
	return nil
}
