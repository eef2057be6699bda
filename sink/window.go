package sink

import (
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// A window holds no more than this, plus one page. The rest of a sink's backlog stays in the store.
var windowEvents, windowBytes = 20_000, 16 << 20

// A window is the events that a sink has read and its cursor has not passed. It keeps each key in order, and knows how
// far the finished events reach. It is safe for concurrent use.
type window struct {
	target *Target
	room   chan struct{} // signalled when events leave

	mu      sync.Mutex
	work    sync.Cond
	items   fifo.Queue[*item]        // in cursor order, without retried dead letters
	ahead   map[persist.Cursor]*item // events past read that were added out of turn, until read reaches them
	lanes   map[string]*lane
	read    persist.Cursor // every event up to here has been added
	added   int64
	bytes   int
	waiting int // items that are neither taken nor done
	open    int // items that are not done
	retries int // retried dead letters that are not done
	failing int // items that are not done and have a failure of their own

	schedule schedule
	evidence evidence
	alarm    *time.Timer
}

// An item is one event. While it is taken, the taker may read the event and use the fields from refusals on.
type item struct {
	event      persist.Event
	order      int64
	arrived    time.Time
	lane       *lane
	done       bool
	rest       time.Duration
	batchLimit int      // shrinks while a failed batch is being split
	failure    *failure // nil until an attempt at it fails

	refusals int       // by the sink
	strikes  int       // failures in a row for which the evidence blamed it
	blamedAt time.Time // the first of those
	shared   int       // failures of a whole batch that it was in, other than refusals
	backoff  *retry.Backoff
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
	// queue is where its lane goes when it has rested.
	queue queue
	// wanted is set once an operator has asked for it to become a dead letter.
	wanted bool
	suspicion
}

// A lane is items that go in order: those with one key, or with a concurrency of one all of them. At any time it is
// in one of the schedule's queues, or taken, or resting.
type lane struct {
	key   string
	items []*item
	taken int
	queue queue
	rank  int   // in the queue, before the age of its events
	slot  int   // in the queue's heap, or -1
	rest  *rest // nil unless it is resting
	// notBefore is the end of the longest wait that the sink has asked for.
	notBefore time.Time
}

// A rest is lanes that wait for the same time.
type rest struct{ lanes []*lane }

func (r *rest) add(l *lane) {
	l.rest = r
	r.lanes = append(r.lanes, l)
}

func newWindow(target *Target, start persist.Cursor) *window {
	w := &window{
		target: target, room: make(chan struct{}, 1), read: start,
		lanes: map[string]*lane{}, ahead: map[persist.Cursor]*item{}, schedule: newSchedule(target),
	}
	w.work.L = &w.mu
	w.alarm = time.AfterFunc(time.Hour, w.rouse)
	w.alarm.Stop()
	return w
}

func (w *window) rouse() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.work.Broadcast()
}

func weight(e *persist.Event) int { return len(e.Data) + len(e.Key) + len(e.MessageID) }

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
			w.admit(it)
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

// admit puts a new item at the end of its lane.
func (w *window) admit(it *item) {
	w.added++
	w.waiting++
	w.open++
	w.bytes += weight(&it.event)
	it.order, it.lane = w.added, w.laneFor(it.event.Key)
	it.lane.items = append(it.lane.items, it)
	if len(it.lane.items) == 1 {
		w.schedule.push(it.lane)
	}
}

func (w *window) laneFor(key []byte) *lane {
	switch {
	case w.target.Concurrency == 1:
		key = nil
	case len(key) == 0:
		return new(lane)
	}
	l := w.lanes[string(key)]
	if l == nil {
		l = &lane{key: string(key)}
		w.lanes[l.key] = l
	}
	return l
}

func (w *window) dropFinished() {
	for w.items.Len() > 0 && w.items.Front().done {
		w.items.Pop()
	}
}

// checkpoint is where the cursor could go if the batch were done, leaving aside what has finished out of turn.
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
	troubled := c.queue != untried || w.failing > 0 || w.evidence.doubted > 0
	w.schedule.noteEnd(c, results)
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
			// It was added only as a witness. It is read again in its turn.
			delete(w.ahead, it.event.Cursor)
			w.finish(it)
		default:
			troubled = true
			w.putBack(it, c, r)
		}
	}
	w.releaseLanes(c.items)
	if slices.ContainsFunc(results, func(r result) bool { return r.outcome == delivered }) {
		w.noteSuccess(c, recovered)
	}
	w.dropFinished()
	if troubled {
		w.work.Broadcast()
	}
	signal(w.room)
}

func (w *window) finish(it *item) {
	it.done = true
	w.open--
	w.bytes -= weight(&it.event)
	if it.event.Cursor == 0 {
		w.retries--
	}
	if it.failure != nil {
		w.evidence.setDoubted(it, false)
		if it.failure.err != nil {
			w.failing--
		}
	}
	it.event, it.failure = persist.Event{Cursor: it.event.Cursor}, nil // it may have to wait for older ones
}

// putBack records why an item of a call is not done, and chooses the queue for its next attempt.
func (w *window) putBack(it *item, c call, r *result) {
	w.waiting++
	it.rest = r.rest
	if r.leastRest > max(until(it.lane.notBefore), 0) {
		it.lane.notBefore = time.Now().Add(r.leastRest)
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
		w.evidence.setDoubted(it, false)
	case failedAlone:
		f.queue = retries
		if w.target.gathersEvidence() && w.evidence.noteFailure(it, c.queue == trials) {
			f.queue, it.rest = trials, r.leastRest
		}
	case failedInBatch:
		f.queue = untried
		w.evidence.setDoubted(it, w.target.gathersEvidence())
		if r.rest > 0 {
			w.schedule.lastWitness = time.Now()
			w.schedule.batchDue = w.schedule.lastWitness.Add(r.rest)
		}
	case atFault, refusedForEver:
		f.queue = trials
		w.evidence.setDoubted(it, false)
	case refused:
		f.queue = untried
		w.evidence.setDoubted(it, false)
	default:
	}
	if f.wanted {
		it.rest = max(it.rest, 2*pollPeriod) // so that the next look at the requests finds it out of a call
	}
}

// noteSuccess has the events that a successful call is evidence against tried again as soon as the sink allows.
func (w *window) noteSuccess(c call, recovered bool) {
	for _, it := range w.evidence.noteSuccess(c.began, recovered) {
		l := it.lane
		if l.items[0] != it || !w.withdraw(l) {
			continue
		}
		it.failure.queue = trials
		if wait := until(l.notBefore); wait > 0 {
			w.newRest(wait).add(l)
		} else {
			w.schedule.push(l)
		}
	}
	if recovered && w.target.BatchSize > 1 && w.evidence.sawOutage() {
		// The batches that the outage split had no bad event in them.
		for i := range w.items.Len() {
			w.items.At(i).batchLimit = w.target.BatchSize
		}
	}
}

// withdraw takes a lane out of its queue or its rest. It reports false for one that is taken.
func (w *window) withdraw(l *lane) bool {
	if l.taken > 0 {
		return false
	}
	l.rest = nil
	w.schedule.remove(l)
	return true
}

func (w *window) releaseLanes(batch []*item) {
	// Lanes that failed together come back together, and so can make one batch again.
	var rests map[time.Duration]*rest
	for _, it := range batch {
		l := it.lane
		if l.taken == 0 {
			continue
		}
		switch wait := l.closeUp(); {
		case len(l.items) == 0 && w.lanes[l.key] == l:
			delete(w.lanes, l.key)
		case len(l.items) == 0:
		case wait > 0:
			if rests == nil {
				rests = map[time.Duration]*rest{}
			}
			if rests[wait] == nil {
				rests[wait] = w.newRest(wait)
			}
			rests[wait].add(l)
		default:
			w.schedule.push(l)
			w.work.Signal()
		}
	}
}

// closeUp removes the lane's taken items that are done, and returns the longest rest of the others.
func (l *lane) closeUp() (wait time.Duration) {
	keepFrom := l.taken
	for _, it := range slices.Backward(l.items[:l.taken]) {
		if !it.done {
			keepFrom--
			l.items[keepFrom], wait = it, max(wait, it.rest)
		}
	}
	clear(l.items[:keepFrom])
	l.items, l.taken = l.items[keepFrom:], 0
	return wait
}

func (w *window) newRest(wait time.Duration) *rest {
	r := new(rest)
	time.AfterFunc(wait, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, l := range r.lanes {
			if l.rest == r { // Otherwise it was withdrawn.
				l.rest = nil
				w.schedule.push(l)
				w.work.Signal()
			}
		}
	})
	return r
}

func (w *window) full() bool { return w.items.Len() >= windowEvents || w.bytes >= windowBytes }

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
	oldest                 time.Time // when the first event that is not done was fired
}

func (w *window) state() windowState {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := windowState{
		passed: w.passed(), read: w.read, open: w.open, retries: w.retries, failing: w.failing, full: w.full(),
		ahead: len(w.ahead),
	}
	if w.items.Len() > 0 {
		s.oldest = w.items.Front().event.Time
	}
	return s
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
