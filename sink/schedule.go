package sink

import (
	"container/heap"
	"context"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	batchBytes = 4 << 20
	// searchPause spaces out the first attempts at events while all of them fail for an unknown reason. It does not grow,
	// since the events may be a long run of bad ones with good ones behind it.
	searchPause = 10 * time.Millisecond

	// While some event is in doubt, the last few untried lanes go one at a time, each after the trials that the
	// one before it set off. Otherwise a backlog's good events would all be gone before they had shown anything. None
	// waits for that longer than witnessPatience after the one before it, nor once the evidence's patience is used up.
	witnessPatience = time.Second
)

// A queue is a class of the lanes that are ready. Each class has its own pace, so that events which keep failing cannot
// take the place of those which have not failed.
type queue int

const (
	// untried lanes begin with an event that has no failure of its own, or a refused one that has attempts left.
	untried queue = iota
	// retries are due again after a failure. They slow down together while they all fail, as in an outage.
	retries
	// trials are due again because another event has just been delivered, or because they are known to be at fault.
	trials
	queues
)

// A call is a batch that has been taken from one queue.
type call struct {
	items      []*item
	checkpoint persist.Cursor
	queue      queue
	began      tick
}

// A schedule decides which of a window's lanes go next, and when. The window's lock guards it.
type schedule struct {
	target *Target
	ready  [queues]laneHeap
	busy   [queues]int // calls under way

	held        bool // nothing is handed out
	hurried     bool // batches do not wait to fill
	pausedUntil time.Time

	untriedGate, retryGate gate
	failuresInARow         int       // of untried events
	lastWitness            time.Time // from when the next witness's wait is counted
	batchDue               time.Time // when a batch that failed as a whole is tried again, and split
}

func newSchedule(t *Target) schedule {
	return schedule{
		target:      t,
		untriedGate: gate{backoff: retry.New(t.Backoff, t.MaxBackoff)},
		retryGate:   gate{backoff: retry.New(t.Backoff, t.MaxBackoff)},
	}
}

// A gate holds a queue back for longer after each failure.
type gate struct {
	backoff *retry.Backoff
	until   time.Time
}

// close counts the calls that fail while it is closed as one, since they were under way together.
func (g *gate) close() {
	if now := time.Now(); !now.Before(g.until) {
		g.until = now.Add(g.backoff.NextBackOff())
	}
}

func (g *gate) open() {
	g.until = time.Time{}
	g.backoff.Reset()
}

// until is time.Until, but does not read the clock for a time that was never set.
func until(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return time.Until(t)
}

func (s *schedule) push(l *lane) {
	l.queue, l.rank = untried, 0
	if f := l.items[0].failure; f != nil {
		// By age alone, the oldest events that keep failing would take every turn.
		l.queue = f.queue
		switch {
		case l.queue == retries:
			l.rank = f.count
		case l.queue == trials && f.rounds >= minRounds:
			l.rank = 1
		}
	}
	heap.Push(&s.ready[l.queue], l)
}

func (s *schedule) remove(l *lane) {
	if l.slot >= 0 {
		heap.Remove(&s.ready[l.queue], l.slot)
	}
}

// noteEnd sets the pace by how a call ended.
func (s *schedule) noteEnd(c call, results []result) {
	s.busy[c.queue]--
	outage := false
	for _, r := range results {
		switch r.outcome {
		case delivered, abandoned, refused, refusedForEver: // The destination is there.
			s.untriedGate.open()
			s.retryGate.open()
			s.failuresInARow = 0
			return
		case unavailable:
			outage = true
		default:
		}
	}
	switch {
	case c.queue == retries:
		s.retryGate.close()
	case c.queue == trials:
	case outage:
		s.untriedGate.close()
	default:
		s.failuresInARow++
		if s.failuresInARow > s.target.Concurrency && until(s.untriedGate.until) <= 0 {
			s.untriedGate.until = time.Now().Add(min(searchPause, s.target.Backoff))
		}
	}
}

// never is the wait of a queue that only the end of a call, or a new lane, can make due.
const never = time.Duration(1<<63 - 1)

// take blocks until there is a batch. It returns a call with no items once ctx has ended, provided that rouse is then
// called.
func (w *window) take(ctx context.Context) call {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ctx.Err() == nil {
		w.usePatience()
		soonest := never
		for _, q := range [...]queue{trials, retries, untried} {
			wait := w.delay(q)
			if wait <= 0 {
				batch := w.fill(q)
				w.schedule.busy[q]++
				w.usePatience()
				return call{items: batch, checkpoint: w.checkpoint(batch), queue: q, began: w.evidence.now}
			}
			soonest = min(soonest, wait)
		}
		if soonest != never {
			w.alarm.Reset(soonest)
		}
		w.work.Wait()
	}
	return call{}
}

// delay is how long a queue's next batch should wait.
func (w *window) delay(q queue) time.Duration {
	s, t := &w.schedule, w.target
	if len(s.ready[q]) == 0 || s.held || q != untried && !s.hasRoomToRepeat() {
		return never
	}
	wait := until(s.pausedUntil)
	switch q {
	case retries:
		wait = max(wait, until(s.retryGate.until))
	case untried:
		wait = max(wait, until(s.untriedGate.until))
		if t.BatchWait > 0 && w.waiting < t.BatchSize && !s.hurried && !w.full() {
			wait = max(wait, t.BatchWait-time.Since(s.ready[q][0].items[0].arrived))
		}
		if w.sparesWitnesses() {
			wait = max(wait, min(s.witnessDelay(), w.evidence.patience.left))
		}
	default:
	}
	return wait
}

// hasRoomToRepeat keeps half of the calls for untried events while there are any, and one in case some come. An event
// that fails may take the whole timeout to do so.
func (s *schedule) hasRoomToRepeat() bool {
	most := s.target.Concurrency - 1
	if len(s.ready[untried]) > 0 {
		most = s.target.Concurrency / 2
	}
	return s.busy[retries]+s.busy[trials] < max(most, 1)
}

// witnessDelay is how long a witness waits for the attempts that it would be evidence against.
func (s *schedule) witnessDelay() time.Duration {
	longest := until(s.lastWitness.Add(witnessPatience))
	if s.busy != [queues]int{} || len(s.ready[trials]) > 0 {
		return longest
	}
	return min(longest, until(s.batchDue.Add(time.Millisecond)))
}

func (w *window) sparesWitnesses() bool {
	return w.evidence.wantsWitnesses() && len(w.schedule.ready[untried]) <= w.evidence.reserve()
}

// fill takes the oldest events of a queue.
func (w *window) fill(q queue) (batch []*item) {
	ready, limit := &w.schedule.ready[q], w.target.BatchSize
	if q == untried && w.evidence.wantsWitnesses() {
		w.schedule.lastWitness = time.Now()
		if w.sparesWitnesses() {
			limit = min(limit, (len((*ready)[0].items)+1)/2)
		} else {
			limit = min(limit, len(*ready)-w.evidence.reserve())
		}
	}
	for bytes := 0; len(*ready) > 0 && bytes < batchBytes; {
		l := (*ready)[0]
		next := l.items[l.taken]
		limit = min(limit, next.batchLimit)
		if len(batch) >= limit {
			break
		}
		batch, bytes = append(batch, next), bytes+weight(&next.event)
		l.taken++
		if l.taken == len(l.items) {
			heap.Pop(ready)
		} else {
			heap.Fix(ready, 0)
		}
	}
	for _, it := range batch {
		w.schedule.remove(it.lane)
	}
	w.waiting -= len(batch)
	return batch
}

// pause hands out nothing for the time that the destination asked for when a taken item failed. If the item had failed
// before, the request may concern it alone, so only the retries wait, and only until something is delivered. If it does
// concern all, the next untried event draws it too.
func (w *window) pause(it *item, wait time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	pausedUntil := &w.schedule.pausedUntil
	if it.failure != nil {
		pausedUntil = &w.schedule.retryGate.until
	}
	if end := time.Now().Add(wait); end.After(*pausedUntil) {
		*pausedUntil = end
	}
}

func (w *window) setHurried(hurried bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.schedule.hurried = hurried
	w.work.Broadcast()
}

func (w *window) setHeld(held bool) (changed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed, w.schedule.held = w.schedule.held != held, held
	if changed {
		w.work.Broadcast()
	}
	return changed
}

// A laneHeap puts first the lane of the lowest rank whose next item is oldest.
type laneHeap []*lane

func (h laneHeap) Len() int { return len(h) }

func (h laneHeap) Less(i, j int) bool {
	if h[i].rank != h[j].rank {
		return h[i].rank < h[j].rank
	}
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
