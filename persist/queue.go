package persist

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/subscriber"
)

// A load is an amount of work for the store, or a bound on one.
type load struct{ rows, bytes int }

func loadOf(rows *Batch) load {
	// A change with no rows counts as one. Otherwise any number of them could be queued.
	return load{rows: max(1, rows.Len()), bytes: rows.Size()}
}

func (l load) plus(more load) load { return load{l.rows + more.rows, l.bytes + more.bytes} }

// hasRoom reports whether more can be added within limit. Anything can be added to nothing, or a change that is larger
// than the limit would wait for ever.
func (l load) hasRoom(more, limit load) bool {
	sum := l.plus(more)
	return l.rows == 0 || sum.rows <= limit.rows && sum.bytes <= limit.bytes
}

// A group is the changes that are to share a transaction, with their rows laid end to end.
type group struct {
	Batch
	members []member
	load    load
	awaited bool // whether a caller of Write waits for one of its changes
}

// A member is one change of a group.
type member struct {
	from, to rowIndex // its rows within the group's
	seq      subscriber.Seq
	result   chan<- error // nil unless it came from Write; buffered, since the caller may have given up
}

// rowsOf returns the rows of a run of neighbouring members.
func (g *group) rowsOf(members []member) Batch {
	return g.slice(members[0].from, members[len(members)-1].to)
}

// A submission is a change on its way into the queue.
type submission struct {
	rows   Batch
	seq    subscriber.Seq
	load   load
	result chan<- error
}

// A waiter is a submission that found the queue full.
type waiter struct {
	submission
	admitted chan error // gets nil once the change is queued, or ErrClosed
}

// A queue gathers changes into groups, first come first served. Any number of goroutines put, and one takes.
type queue struct {
	share      *budget.Share
	maxBytes   int
	groupLimit load

	mu      sync.Mutex
	limit   load      // its bytes are what the share allowed when it was last asked
	filled  sync.Cond // signalled when a group is started or the queue is closed
	groups  []*group
	pending load      // all that is not yet durable: the groups, and the one being committed
	waiters list.List // of *waiter
	lastLen int       // the events in the group last taken, by which the next is sized
	closed  bool

	gatherFor  time.Duration // how long the writer is to wait for more changes after its next commit
	gatherDone chan struct{} // closed to end that wait early, and then set to nil
}

// enoughToCommit is the load at which gathering stops. Beside that much work, the fixed cost of a transaction is small.
var enoughToCommit = load{rows: 1000, bytes: 1 << 20}

func newQueue(share *budget.Share, limit, groupLimit load) *queue {
	q := &queue{share: share, maxBytes: limit.bytes, limit: limit, groupLimit: groupLimit}
	q.updateLimit() // Changes can arrive faster than the writer takes its first group.
	q.filled.L = &q.mu
	return q
}

// put queues a change, waiting behind earlier callers while the queue is full. After an error the change is not queued.
func (q *queue) put(ctx context.Context, change Change, result chan<- error) error {
	s := submission{rows: change.Batch(), seq: change.Seq, result: result}
	s.load = loadOf(&s.rows)
	q.mu.Lock()
	if q.closed {
		q.mu.Unlock()
		return ErrClosed
	}
	if q.waiters.Len() == 0 && q.hasRoom(s.load) {
		q.add(s)
		q.mu.Unlock()
		return nil
	}
	w := &waiter{submission: s, admitted: make(chan error, 1)}
	place := q.waiters.PushBack(w)
	q.endGatherIfDue()
	q.mu.Unlock()

	select {
	case err := <-w.admitted:
		return err
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	select {
	case err := <-w.admitted: // the change was queued before the lock could be taken, and will be stored
		return err
	default:
		q.waiters.Remove(place)
		q.admit() // a smaller change behind this one may fit
		return ctx.Err()
	}
}

// hasRoom asks the budget only when the last answer is used up, and not for each change. The caller holds the lock.
func (q *queue) hasRoom(more load) bool {
	if !q.pending.hasRoom(more, q.limit) {
		q.updateLimit()
	}
	return q.pending.hasRoom(more, q.limit)
}

func (q *queue) updateLimit() { q.limit.bytes = q.share.Limit(q.pending.bytes, q.maxBytes) }

// add copies a change's rows into the last group, or into a new one if that is full. The caller holds the lock.
func (q *queue) add(s submission) {
	if n := len(q.groups); n == 0 || !q.groups[n-1].load.hasRoom(s.load, q.groupLimit) {
		q.groups = append(q.groups, &group{
			Batch:   Batch{Events: make([]Event, 0, q.lastLen)},
			members: make([]member, 0, q.lastLen),
		})
		q.filled.Signal()
	}
	g := q.groups[len(q.groups)-1]
	from := g.end()
	g.Add(s.rows)
	g.members = append(g.members, member{from: from, to: g.end(), seq: s.seq, result: s.result})
	g.load = g.load.plus(s.load)
	g.awaited = g.awaited || s.result != nil
	q.pending = q.pending.plus(s.load)
	q.endGatherIfDue()
}

// endGatherIfDue ends the writer's wait for more changes if that is no longer worthwhile. The caller holds the lock.
func (q *queue) endGatherIfDue() {
	if q.gatherDone != nil && q.shouldCommitNow() {
		close(q.gatherDone)
		q.gatherDone = nil
	}
}

// shouldCommitNow reports whether somebody is waiting for the writer, or enough changes have been gathered.
func (q *queue) shouldCommitNow() bool {
	if q.closed || q.waiters.Len() > 0 || len(q.groups) > 1 {
		return true
	}
	return len(q.groups) == 1 && (q.groups[0].awaited || !q.groups[0].load.hasRoom(load{}, enoughToCommit))
}

func (q *queue) askToGather(period time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.gatherFor = period
}

// gather waits for more changes, if askToGather has been called since the last gather.
func (q *queue) gather() {
	q.mu.Lock()
	period := q.gatherFor
	q.gatherFor = 0
	if period <= 0 {
		q.mu.Unlock()
		return
	}
	gatherDone := make(chan struct{})
	q.gatherDone = gatherDone
	q.endGatherIfDue()
	q.mu.Unlock()

	select {
	case <-gatherDone:
	case <-time.After(period):
	}
}

// admit queues the waiters' changes, in order, while there is room. If it only woke them, a newer change could take the
// room first, and changes would be stored out of order. The caller holds the lock.
func (q *queue) admit() {
	for first := q.waiters.Front(); first != nil; first = q.waiters.Front() {
		w := first.Value.(*waiter)
		if !q.hasRoom(w.load) {
			return
		}
		q.waiters.Remove(first)
		q.add(w.submission)
		w.admitted <- nil
	}
}

// take waits for the oldest group. It returns nil once the queue is closed and empty.
func (q *queue) take() *group {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.groups) == 0 {
		if q.closed {
			return nil
		}
		q.filled.Wait()
	}
	g := q.groups[0]
	q.groups[0] = nil
	q.groups = q.groups[1:]
	q.lastLen = len(g.Events)
	q.updateLimit()
	return g
}

// release frees the room that a group took in the queue, once it has been committed or failed.
func (q *queue) release(g *group) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.pending = load{q.pending.rows - g.load.rows, q.pending.bytes - g.load.bytes}
	q.updateLimit()
	q.admit()
}

// close gives ErrClosed to the waiters and to every later put. What is queued can still be taken.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.endGatherIfDue()
	for q.waiters.Len() > 0 {
		w := q.waiters.Remove(q.waiters.Front()).(*waiter)
		w.admitted <- ErrClosed
	}
	q.filled.Signal()
}
