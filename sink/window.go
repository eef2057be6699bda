package sink

import (
	"container/heap"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/fifo"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// A window holds no more than this, plus one page. The rest of a sink's backlog stays in the store.
var windowEvents, windowBytes = 20_000, 16 << 20

const batchBytes = 4 << 20

// A window is the events that a sink has read and its cursor has not passed. It hands them out oldest first, keeping
// each key in order, and knows how far the finished ones reach. It is safe for concurrent use.
type window struct {
	target *Target
	room   chan struct{} // signalled when events leave

	mu      sync.Mutex
	work    sync.Cond
	items   fifo.Queue[*item] // in cursor order, without retried dead letters
	lanes   map[string]*lane
	ready   laneHeap
	read    persist.Cursor // every event up to here has been added
	added   int64
	bytes   int
	waiting int // items that are neither taken nor done
	open    int // items that are not done
	retries int // retried dead letters that are not done

	held        bool // nothing is handed out
	hurried     bool // batches do not wait to fill
	pausedUntil time.Time
	alarm       *time.Timer
}

// An item is one event. While it is taken, the taker may read the event and use the fields from refusals on.
type item struct {
	event   persist.Event
	order   int64
	arrived time.Time
	lane    *lane
	done    bool
	rest    time.Duration

	refusals   int
	batchLimit int // shrinks while a refused batch is being split
	backoff    *retry.Backoff
}

// A lane is items that go in order: those with one key, or with a concurrency of one all of them. At any time it is
// ready, or taken, or resting.
type lane struct {
	key   string
	items []*item
	taken int
	slot  int // in the heap, while ready
}

func newWindow(target *Target, start persist.Cursor) *window {
	w := &window{target: target, room: make(chan struct{}, 1), lanes: map[string]*lane{}, read: start}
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
		it := &items[i]
		w.added++
		*it = item{event: events[i], order: w.added, arrived: now, batchLimit: w.target.BatchSize}
		if it.event.Cursor == 0 {
			w.retries++
		} else {
			w.items.Push(it)
		}
		w.bytes += weight(&it.event)
		it.lane = w.laneFor(it.event.Key)
		if it.lane.items = append(it.lane.items, it); len(it.lane.items) == 1 {
			heap.Push(&w.ready, it.lane)
		}
	}
	w.read = max(w.read, read)
	w.waiting += len(items)
	w.open += len(items)
	if len(items) > 0 {
		w.work.Broadcast()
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

// take blocks until there is a batch, and returns it with its checkpoint. It returns nil once ctx has ended, provided
// that rouse is then called.
func (w *window) take(ctx context.Context) ([]*item, persist.Cursor) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ctx.Err() == nil {
		if len(w.ready) > 0 && !w.held {
			wait := w.delay()
			if wait <= 0 {
				batch := w.fill()
				return batch, w.checkpoint(batch)
			}
			w.alarm.Reset(wait)
		}
		w.work.Wait()
	}
	return nil, 0
}

// delay is how long the next batch should wait, for the destination's sake or to fill.
func (w *window) delay() (wait time.Duration) {
	if !w.pausedUntil.IsZero() {
		wait = time.Until(w.pausedUntil)
	}
	if t := w.target; t.BatchWait > 0 && w.waiting < t.BatchSize && !w.hurried && !w.full() {
		wait = max(wait, t.BatchWait-time.Since(w.ready[0].items[0].arrived))
	}
	return wait
}

func (w *window) fill() (batch []*item) {
	for limit, bytes := w.target.BatchSize, 0; len(w.ready) > 0 && bytes < batchBytes; {
		l := w.ready[0]
		next := l.items[l.taken]
		if limit = min(limit, next.batchLimit); len(batch) >= limit {
			break
		}
		batch, bytes = append(batch, next), bytes+weight(&next.event)
		if l.taken++; l.taken == len(l.items) {
			heap.Pop(&w.ready)
		} else {
			heap.Fix(&w.ready, 0)
		}
	}
	for _, it := range batch {
		if it.lane.slot >= 0 {
			heap.Remove(&w.ready, it.lane.slot)
		}
	}
	w.waiting -= len(batch)
	return batch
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

// A result is what became of one taken item.
type result struct {
	done bool
	// rest keeps the item's lane back for a time.
	rest time.Duration
}

// release gives a batch back. Items that are not done will be taken again.
func (w *window) release(batch []*item, results []result) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i, it := range batch {
		if it.done, it.rest = results[i].done, results[i].rest; !it.done {
			w.waiting++
			continue
		}
		w.open--
		w.bytes -= weight(&it.event)
		if it.event.Cursor == 0 {
			w.retries--
		}
		it.event = persist.Event{Cursor: it.event.Cursor} // it may have to wait for older ones
	}
	for _, it := range batch {
		if it.lane.taken > 0 {
			w.releaseLane(it.lane)
		}
	}
	for w.items.Len() > 0 && w.items.Front().done {
		w.items.Pop()
	}
	signal(w.room)
}

func (w *window) releaseLane(l *lane) {
	var rest time.Duration
	keepFrom := l.taken // those that are not done close up towards the rest of the lane
	for _, it := range slices.Backward(l.items[:l.taken]) {
		if !it.done {
			keepFrom--
			l.items[keepFrom], rest = it, max(rest, it.rest)
		}
	}
	clear(l.items[:keepFrom])
	l.items, l.taken = l.items[keepFrom:], 0
	switch {
	case len(l.items) == 0 && w.lanes[l.key] == l:
		delete(w.lanes, l.key)
	case len(l.items) == 0:
	case rest > 0:
		time.AfterFunc(rest, func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.makeReady(l)
		})
	default:
		w.makeReady(l)
	}
}

func (w *window) makeReady(l *lane) {
	heap.Push(&w.ready, l)
	w.work.Signal()
}

// pause hands out nothing for a time.
func (w *window) pause(wait time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if until := time.Now().Add(wait); until.After(w.pausedUntil) {
		w.pausedUntil = until
	}
}

func (w *window) setHurried(hurried bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.hurried = hurried
	w.work.Broadcast()
}

func (w *window) setHeld(held bool) (changed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if changed, w.held = w.held != held, held; changed {
		w.work.Broadcast()
	}
	return changed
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
	passed, read  persist.Cursor // every event up to passed is done
	open, retries int
	full          bool
	oldest        time.Time // when the first event that is not done was fired
}

func (w *window) state() windowState {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := windowState{passed: w.passed(), read: w.read, open: w.open, retries: w.retries, full: w.full()}
	if w.items.Len() > 0 {
		s.oldest = w.items.Front().event.Time
	}
	return s
}

// A laneHeap puts first the lane whose next item is oldest.
type laneHeap []*lane

func (h laneHeap) Len() int { return len(h) }

func (h laneHeap) Less(i, j int) bool {
	return h[i].items[h[i].taken].order < h[j].items[h[j].taken].order
}

func (h laneHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *laneHeap) Push(l any) {
	l.(*lane).slot = len(*h)
	*h = append(*h, l.(*lane))
}

func (h *laneHeap) Pop() any {
	last := len(*h) - 1
	l := (*h)[last]
	(*h)[last], *h, l.slot = nil, (*h)[:last], -1
	return l
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
