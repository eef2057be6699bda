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

	// While some event is undecided, the last few untried key groups go one at a time as probes, each after the rechecks
	// that the one before it caused. Otherwise a backlog's good events would all be delivered at once, which makes only
	// one round. A probe waits at most maxProbeWait after the one before it, and not at all once the probe budget is used
	// up.
	maxProbeWait = time.Second
)

// A queue is a class of the key groups that are ready. Each class has its own pace, so that events which keep failing
// cannot take the place of those which have not failed.
type queue int

const (
	// untried key groups begin with an event that has no failure of its own, or a refused one that has attempts left.
	untried queue = iota
	// retries are due again after a failure. They slow down together while they all fail, as in an outage.
	retries
	// rechecks are due again because another event has just been delivered, or because they are known to be at fault.
	rechecks
	queues
)

// A call is a batch that has been taken from one queue.
type call struct {
	items      []*item
	checkpoint persist.Cursor
	queue      queue
	began      tick
}

// A scheduler decides which of a window's key groups go next, and when. The window's lock guards it.
type scheduler struct {
	target *Target
	ready  [queues]groupHeap
	busy   [queues]int // calls under way

	held        bool // the sink is paused or quarantined, so no call starts
	flushing    bool // batches do not wait to fill
	pausedUntil time.Time

	untriedBackoff, retryBackoff queueBackoff
	failuresInARow               int       // of untried events
	lastProbe                    time.Time // from when the next probe's wait is counted
	batchDue                     time.Time // when a batch that failed as a whole is tried again, and split
}

func newScheduler(t *Target) scheduler {
	return scheduler{
		target:         t,
		untriedBackoff: queueBackoff{backoff: retry.New(t.Backoff, t.MaxBackoff)},
		retryBackoff:   queueBackoff{backoff: retry.New(t.Backoff, t.MaxBackoff)},
	}
}

// A queueBackoff delays a whole queue, for longer after each failure.
type queueBackoff struct {
	backoff *retry.Backoff
	until   time.Time
}

// extend counts all the calls that fail during one delay as one failure. They were under way together, and counting
// each would take the backoff to its maximum at once.
func (b *queueBackoff) extend() {
	if now := time.Now(); !now.Before(b.until) {
		b.until = now.Add(b.backoff.NextBackOff())
	}
}

func (b *queueBackoff) reset() {
	b.until = time.Time{}
	b.backoff.Reset()
}

// until is time.Until, but does not read the clock for a time that was never set.
func until(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return time.Until(t)
}

func (s *scheduler) push(g *keyGroup) {
	g.queue, g.rank = untried, 0
	if f := g.items[0].failure; f != nil {
		// By age alone, the oldest events that keep failing would be chosen every time.
		g.queue = f.queue
		switch {
		case g.queue == retries:
			g.rank = f.count
		case g.queue == rechecks && f.rounds >= minRounds:
			g.rank = 1
		}
	}
	heap.Push(&s.ready[g.queue], g)
}

func (s *scheduler) remove(g *keyGroup) {
	if g.slot >= 0 {
		heap.Remove(&s.ready[g.queue], g.slot)
	}
}

// noteEnd sets the pace by how a call ended.
func (s *scheduler) noteEnd(c call, results []result) {
	s.busy[c.queue]--
	outage := false
	for _, r := range results {
		switch r.outcome {
		case delivered, abandoned, refused, refusedForEver: // The destination has answered, so it is up.
			s.untriedBackoff.reset()
			s.retryBackoff.reset()
			s.failuresInARow = 0
			return
		case unavailable:
			outage = true
		default:
		}
	}
	switch {
	case c.queue == retries:
		s.retryBackoff.extend()
	case c.queue == rechecks:
	case outage:
		s.untriedBackoff.extend()
	default:
		s.failuresInARow++
		if s.failuresInARow > s.target.Concurrency && until(s.untriedBackoff.until) <= 0 {
			s.untriedBackoff.until = time.Now().Add(min(searchPause, s.target.Backoff))
		}
	}
}

// never is the wait of a queue that only the end of a call, or a new key group, can make due.
const never = time.Duration(1<<63 - 1)

// take blocks until there is a batch. It returns a call with no items once ctx has ended. A condition variable cannot
// wait for a context, so the caller must arrange for wakeAll to be called then.
func (w *window) take(ctx context.Context) call {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ctx.Err() == nil {
		w.chargeProbeBudget()
		soonest := never
		for _, q := range [...]queue{rechecks, retries, untried} {
			wait := w.queueDelay(q)
			if wait <= 0 {
				batch := w.fill(q)
				w.scheduler.busy[q]++
				w.chargeProbeBudget()
				return call{items: batch, checkpoint: w.checkpoint(batch), queue: q, began: w.evidence.now}
			}
			soonest = min(soonest, wait)
		}
		if soonest != never {
			w.wakeTimer.Reset(soonest)
		}
		w.work.Wait()
	}
	return call{}
}

// queueDelay is how long a queue's next batch should wait.
func (w *window) queueDelay(q queue) time.Duration {
	s, t := &w.scheduler, w.target
	if len(s.ready[q]) == 0 || s.held || q != untried && !s.hasRoomToRepeat() {
		return never
	}
	wait := until(s.pausedUntil)
	switch q {
	case retries:
		wait = max(wait, until(s.retryBackoff.until))
	case untried:
		wait = max(wait, until(s.untriedBackoff.until))
		if t.BatchWait > 0 && w.waiting < t.BatchSize && !s.flushing && !w.full() {
			wait = max(wait, t.BatchWait-time.Since(s.ready[q][0].items[0].arrived))
		}
		if w.rationsProbes() {
			wait = max(wait, min(s.probeDelay(), w.evidence.probeBudget.left))
		}
	default:
	}
	return wait
}

// hasRoomToRepeat keeps half of the calls for untried events while there are any, and one in case some come. An event
// that fails may take the whole timeout to do so.
func (s *scheduler) hasRoomToRepeat() bool {
	most := s.target.Concurrency - 1
	if len(s.ready[untried]) > 0 {
		most = s.target.Concurrency / 2
	}
	return s.busy[retries]+s.busy[rechecks] < max(most, 1)
}

// probeDelay is how long a probe waits for the attempts that it would be evidence against.
func (s *scheduler) probeDelay() time.Duration {
	longest := until(s.lastProbe.Add(maxProbeWait))
	if s.busy != [queues]int{} || len(s.ready[rechecks]) > 0 {
		return longest
	}
	return min(longest, until(s.batchDue.Add(time.Millisecond)))
}

func (w *window) rationsProbes() bool {
	return w.evidence.wantsProbes() && len(w.scheduler.ready[untried]) <= w.evidence.reserve()
}

// fill takes the oldest events of a queue.
func (w *window) fill(q queue) (batch []*item) {
	ready, limit := &w.scheduler.ready[q], w.target.BatchSize
	if q == untried && w.evidence.wantsProbes() {
		w.scheduler.lastProbe = time.Now()
		if w.rationsProbes() {
			limit = min(limit, (len((*ready)[0].items)+1)/2)
		} else {
			limit = min(limit, len(*ready)-w.evidence.reserve())
		}
	}
	for bytes := 0; len(*ready) > 0 && bytes < batchBytes; {
		g := (*ready)[0]
		next := g.items[g.taken]
		limit = min(limit, next.batchLimit)
		if len(batch) >= limit {
			break
		}
		batch, bytes = append(batch, next), bytes+eventBytes(&next.event)
		g.taken++
		if g.taken == len(g.items) {
			heap.Pop(ready)
		} else {
			heap.Fix(ready, 0)
		}
	}
	for _, it := range batch {
		w.scheduler.remove(it.keyGroup)
	}
	w.waiting -= len(batch)
	return batch
}

// pause starts no calls for the time that the destination asked for when a taken item failed. If the item had failed
// before, the request may concern it alone, and pausing everything would let one bad event stall the sink. So then only
// the retries wait, until something is delivered. If the request does concern all events, the next untried one gets it
// too.
func (w *window) pause(it *item, wait time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	pausedUntil := &w.scheduler.pausedUntil
	if it.failure != nil {
		pausedUntil = &w.scheduler.retryBackoff.until
	}
	if end := time.Now().Add(wait); end.After(*pausedUntil) {
		*pausedUntil = end
	}
}

func (w *window) setFlushing(flushing bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.scheduler.flushing = flushing
	w.work.Broadcast()
}

func (w *window) setHeld(held bool) (changed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	changed, w.scheduler.held = w.scheduler.held != held, held
	if changed {
		w.work.Broadcast()
	}
	return changed
}

// A groupHeap puts first the key group of the lowest rank whose next item is oldest.
type groupHeap []*keyGroup

func (h groupHeap) Len() int { return len(h) }

func (h groupHeap) Less(i, j int) bool {
	if h[i].rank != h[j].rank {
		return h[i].rank < h[j].rank
	}
	return h[i].items[h[i].taken].order < h[j].items[h[j].taken].order
}

func (h groupHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *groupHeap) Push(g any) {
	g.(*keyGroup).slot = len(*h)
	*h = append(*h, g.(*keyGroup))
}

func (h *groupHeap) Pop() any {
	last := len(*h) - 1
	g := (*h)[last]
	(*h)[last], *h, g.slot = nil, (*h)[:last], -1
	return g
}
