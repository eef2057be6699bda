package sink

import (
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// A window holds no more than this, plus one page of as many bytes. A budget may allow fewer. The rest
// of a sink's backlog stays in the store.
var windowEvents, windowBytes = 20_000, 16 << 20

// A window is the events that a sink has read and its cursor has not passed. It keeps each key in order, and knows how
// far the finished events reach. It is safe for concurrent use.
type window struct {
	target *Target
	room   chan struct{} // signalled when events leave

	mu       sync.Mutex
	share    *budget.Share
	maxBytes int // what the share allowed when it was last asked
	work     sync.Cond
	items    fifo.Queue[*item]        // in cursor order, without retried dead letters
	ahead    map[persist.Cursor]*item // events past read that were added early as probes, until read reaches them
	groups   map[string]*keyGroup
	read     persist.Cursor // every event up to here has been added
	added    int64
	bytes    int
	waiting  int // items that are neither taken nor done
	open     int // items that are not done
	retries  int // retried dead letters that are not done
	failing  int // items that are not done and have a failure of their own

	scheduler scheduler
	evidence  evidence
	wakeTimer *time.Timer
}

// An item is one event. While it is taken, the taker may read the event and use the fields from refusals on, without
// the lock.
type item struct {
	event      persist.Event
	order      int64
	arrived    time.Time
	keyGroup   *keyGroup
	done       bool
	delay      time.Duration
	batchLimit int      // shrinks while a failed batch is being split
	failure    *failure // nil until an attempt at it fails

	refusals       int       // by the sink
	blamedFailures int       // failures in a row for which the evidence blamed it
	blamedAt       time.Time // the first of those
	shared         int       // failures of a whole batch that it was in, other than refusals
	backoff        *retry.Backoff
}

// A failure is what is known of an item that could not be delivered.
type failure struct {
	// err is the item's latest error, and since the time of its first. err is nil while the item has only shared the
	// error of a batch that is being split.
	err   error
	since time.Time
	count int
	// alone is set once a failure has been the item's own, and not that of a whole batch.
	alone bool
	// queue is where its key group goes after its delay.
	queue queue
	// wanted is set once an operator has asked for it to become a dead letter.
	giveUpRequested bool
	itemEvidence
}

// A keyGroup is items that must be delivered in order: those with one key, or all of them if the concurrency is one. At
// any time it is in one of the scheduler's queues, or taken by a call, or waiting for a timer.
type keyGroup struct {
	key   string
	items []*item
	taken int
	queue queue
	rank  int         // in the queue, before the age of its events
	slot  int         // in the queue's heap, or -1
	timer *delayTimer // nil unless it is waiting for one
	// notBefore is the end of the longest wait that the sink has asked for.
	notBefore time.Time
}

// A delayTimer is key groups that return to their queues at the same time.
type delayTimer struct{ groups []*keyGroup }

func (r *delayTimer) add(g *keyGroup) {
	g.timer = r
	r.groups = append(r.groups, g)
}

func newWindow(target *Target, start persist.Cursor) *window {
	w := &window{
		target: target, room: make(chan struct{}, 1), read: start, maxBytes: windowBytes,
		groups: map[string]*keyGroup{}, ahead: map[persist.Cursor]*item{}, scheduler: newScheduler(target),
	}
	w.work.L = &w.mu
	w.wakeTimer = time.AfterFunc(time.Hour, w.wakeAll)
	w.wakeTimer.Stop()
	return w
}

func (w *window) wakeAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.work.Broadcast()
}

func eventBytes(e *persist.Event) int { return len(e.Data) + len(e.Key) + len(e.MessageID) }

// add takes in events, and notes that there are no others up to read. Those with no cursor are retried dead letters.
func (w *window) add(events []persist.Event, read persist.Cursor) {
	w.mu.Lock()
	defer w.mu.Unlock()
	items, now := make([]item, len(events)), time.Now()
	for i := range items {
		it := w.ahead[events[i].Cursor]
		if it == nil {
			it = &items[i]
			*it = item{event: events[i], arrived: now, batchLimit: w.target.BatchSize}
			w.insert(it)
		} else {
			delete(w.ahead, events[i].Cursor)
		}
		if it.event.Cursor == 0 {
			w.retries++
		} else {
			w.items.Push(it)
		}
	}
	w.read = max(w.read, read)
	w.dropFinished()
	if len(items) > 0 {
		w.work.Broadcast()
	}
}

// insert puts a new item at the end of its key group.
func (w *window) insert(it *item) {
	w.added++
	w.waiting++
	w.open++
	w.bytes += eventBytes(&it.event)
	it.order, it.keyGroup = w.added, w.groupFor(it.event.Key)
	it.keyGroup.items = append(it.keyGroup.items, it)
	if len(it.keyGroup.items) == 1 {
		w.scheduler.push(it.keyGroup)
	}
}

func (w *window) groupFor(key []byte) *keyGroup {
	switch {
	case w.target.Concurrency == 1:
		key = nil
	case len(key) == 0:
		return new(keyGroup)
	}
	g := w.groups[string(key)]
	if g == nil {
		g = &keyGroup{key: string(key)}
		w.groups[g.key] = g
	}
	return g
}

func (w *window) dropFinished() {
	for w.items.Len() > 0 && w.items.Front().done {
		w.items.Pop()
	}
}

// checkpoint is where the cursor could go if the batch were done. It stops at the first item outside the batch, even
// one that has finished, so it never passes an event that is not done.
func (w *window) checkpoint(batch []*item) persist.Cursor {
	at, position := w.passed(), 0
	for _, it := range batch {
		if it.event.Cursor != 0 && position < w.items.Len() && w.items.At(position) == it {
			at, position = it.event.Cursor, position+1
		}
	}
	return at
}

// release gives a call's items back. Those that are not done will be taken again.
func (w *window) release(c call, results []result) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// While anything is failing, one call's end can let several others begin.
	anyFailing := c.queue != untried || w.failing > 0 || w.evidence.undecided > 0
	w.scheduler.noteEnd(c, results)
	if c.queue == untried {
		w.evidence.noteFirstAttempt(results[0].outcome)
	}
	recovered := false
	for i, it := range c.items {
		switch r := &results[i]; {
		case r.done():
			recovered = recovered || r.outcome == delivered && it.failure != nil && it.failure.alone
			w.finish(it)
		case w.ahead[it.event.Cursor] == it:
			// The item was added early, only as a probe. It is dropped now, and read again when the window reaches it.
			delete(w.ahead, it.event.Cursor)
			w.finish(it)
		default:
			anyFailing = true
			w.putBack(it, c, r)
		}
	}
	w.releaseGroups(c.items)
	if slices.ContainsFunc(results, func(r result) bool { return r.outcome == delivered }) {
		w.noteSuccess(c, recovered)
	}
	w.dropFinished()
	if anyFailing {
		w.work.Broadcast()
	}
	chans.Signal(w.room)
}

func (w *window) finish(it *item) {
	it.done = true
	w.open--
	w.bytes -= eventBytes(&it.event)
	if it.event.Cursor == 0 {
		w.retries--
	}
	if it.failure != nil {
		w.evidence.setUndecided(it, false)
		if it.failure.err != nil {
			w.failing--
		}
	}
	it.event, it.failure = persist.Event{Cursor: it.event.Cursor}, nil // frees the data, as it may stay behind older items
}

// putBack records why an item of a call is not done, and chooses the queue for its next attempt.
func (w *window) putBack(it *item, c call, r *result) {
	w.waiting++
	it.delay = r.delay
	if r.minDelay > max(until(it.keyGroup.notBefore), 0) {
		it.keyGroup.notBefore = time.Now().Add(r.minDelay)
	}
	if r.batchLimit > 0 {
		it.batchLimit = r.batchLimit
	}
	if it.failure == nil {
		if r.outcome == notTried || r.outcome == refused {
			return
		}
		it.failure = new(failure)
	}
	f := it.failure
	if r.err != nil {
		if f.err == nil {
			f.since = time.Now()
			w.failing++
		}
		f.err = r.err
		f.count++
		f.alone = f.alone || len(c.items) == 1 || r.outcome == failedAlone
	}
	switch r.outcome {
	case unavailable:
		f.queue = retries
		w.evidence.setUndecided(it, false)
	case failedAlone:
		f.queue = retries
		if w.target.gathersEvidence() && w.evidence.noteFailure(it, c.queue == rechecks) {
			f.queue, it.delay = rechecks, r.minDelay
		}
	case failedInBatch:
		f.queue = untried
		w.evidence.setUndecided(it, w.target.gathersEvidence())
		if r.delay > 0 {
			w.scheduler.lastProbe = time.Now()
			w.scheduler.batchDue = w.scheduler.lastProbe.Add(r.delay)
		}
	case atFault, refusedForEver:
		f.queue = rechecks
		w.evidence.setUndecided(it, false)
	case refused:
		f.queue = untried
		w.evidence.setUndecided(it, false)
	default:
	}
	if f.giveUpRequested {
		it.delay = max(it.delay, 2*pollPeriod) // so that the next poll of the requests finds it between calls
	}
}

// noteSuccess has the events that a successful call is evidence against tried again as soon as the sink allows.
func (w *window) noteSuccess(c call, recovered bool) {
	for _, it := range w.evidence.noteSuccess(c.began, recovered) {
		g := it.keyGroup
		if g.items[0] != it || !w.withdraw(g) {
			continue
		}
		it.failure.queue = rechecks
		if wait := until(g.notBefore); wait > 0 {
			w.newDelayTimer(wait).add(g)
		} else {
			w.scheduler.push(g)
		}
	}
	if recovered && w.target.BatchSize > 1 && w.evidence.sawOutage() {
		// The batches that the outage split had no bad event in them.
		for i := range w.items.Len() {
			w.items.At(i).batchLimit = w.target.BatchSize
		}
	}
}

// withdraw takes a key group out of its queue, or cancels its delay. It reports false for one that is taken.
func (w *window) withdraw(g *keyGroup) bool {
	if g.taken > 0 {
		return false
	}
	g.timer = nil
	w.scheduler.remove(g)
	return true
}

func (w *window) releaseGroups(batch []*item) {
	// Lanes that failed together come back together, and so can make one batch again.
	var timers map[time.Duration]*delayTimer
	for _, it := range batch {
		g := it.keyGroup
		if g.taken == 0 {
			continue
		}
		switch wait := g.removeDone(); {
		case len(g.items) == 0 && w.groups[g.key] == g:
			delete(w.groups, g.key)
		case len(g.items) == 0:
		case wait > 0:
			if timers == nil {
				timers = map[time.Duration]*delayTimer{}
			}
			if timers[wait] == nil {
				timers[wait] = w.newDelayTimer(wait)
			}
			timers[wait].add(g)
		default:
			w.scheduler.push(g)
			w.work.Signal()
		}
	}
}

// removeDone removes the key group's taken items that are done, and returns the longest delay of the others.
func (g *keyGroup) removeDone() (wait time.Duration) {
	keepFrom := g.taken
	for _, it := range slices.Backward(g.items[:g.taken]) {
		if !it.done {
			keepFrom--
			g.items[keepFrom], wait = it, max(wait, it.delay)
		}
	}
	clear(g.items[:keepFrom])
	g.items, g.taken = g.items[keepFrom:], 0
	return wait
}

func (w *window) newDelayTimer(wait time.Duration) *delayTimer {
	r := new(delayTimer)
	time.AfterFunc(wait, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, g := range r.groups {
			if g.timer == r { // Otherwise the delay was cancelled, and the key group is already elsewhere.
				g.timer = nil
				w.scheduler.push(g)
				w.work.Signal()
			}
		}
	})
	return r
}

func (w *window) full() bool { return w.items.Len() >= windowEvents || w.bytes >= w.maxBytes }

// eventOverhead is about what a window spends on an event beside its content.
const eventOverhead = 256

func (w *window) useShare(share *budget.Share) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.share = share
}

// updateLimit asks the budget. Half of what that allows is for the page that may come when the window is nearly full.
func (w *window) updateLimit() {
	overhead := w.items.Len() * eventOverhead
	limit := w.share.Limit(2*w.bytes+overhead, 2*windowBytes+overhead)
	w.maxBytes = max((limit-overhead)/2, 1)
}

func (w *window) passed() persist.Cursor {
	if w.items.Len() > 0 {
		return w.items.Front().event.Cursor - 1
	}
	return w.read
}

// A windowState is a window at one moment.
type windowState struct {
	passed, read           persist.Cursor // every event up to passed is done
	open, retries, failing int
	ahead                  int
	full                   bool
	pageBytes              int       // the most that the next page may have
	oldest                 time.Time // when the first event that is not done was fired
}

func (w *window) state() windowState {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.updateLimit()
	s := windowState{
		passed: w.passed(), read: w.read, open: w.open, retries: w.retries, failing: w.failing, full: w.full(),
		ahead: len(w.ahead), pageBytes: w.maxBytes,
	}
	if w.items.Len() > 0 {
		s.oldest = w.items.Front().event.Time
	}
	return s
}
