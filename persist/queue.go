package persist

import (
	"container/list"
	"context"
	"sync"
	"time"

	"github.com/triggerd/triggerd/subscriber"
)

// A load is an amount of work for the store, or a bound on one.
type load struct{ rows, bytes int }

func loadOf(change Change) load {
	// A change with no rows still takes a place, or a queue of them would have no bound.
	l := load{rows: max(1, change.batch().rows())}
	for i := range change.Parked {
		l.bytes += change.Parked[i].size()
	}
	for i := range change.States {
		l.bytes += len(change.States[i].Data)
	}
	for i := range change.Events {
		l.bytes += change.Events[i].size()
	}
	for i := range change.DeadLetters {
		l.bytes += change.DeadLetters[i].size()
	}
	return l
}

func (l load) plus(more load) load { return load{l.rows + more.rows, l.bytes + more.bytes} }

// hasRoom reports whether more can be added within limit. Anything fits alone.
func (l load) hasRoom(more, limit load) bool {
	sum := l.plus(more)
	return l.rows == 0 || sum.rows <= limit.rows && sum.bytes <= limit.bytes
}

// A group is the changes that are to share a transaction, with their rows laid end to end.
type group struct {
	Batch
	members []member
	load    load
	awaited bool // by a caller of Write
}

// A member is one change of a group.
type member struct {
	from, to rowIndex
	seq      subscriber.Seq
	result   chan<- error // nil unless somebody waits; has room for the answer
}

type rowIndex struct{ event, deadLetter, state, resolved, parked, unparked int }

func (g *group) end() rowIndex {
	return rowIndex{len(g.Events), len(g.DeadLetters), len(g.States), len(g.Resolved), len(g.Parked), len(g.Unparked)}
}

// rowsOf returns the rows of a run of neighbouring members.
func (g *group) rowsOf(members []member) Batch {
	from, to := members[0].from, members[len(members)-1].to
	return Batch{
		Events:      g.Events[from.event:to.event:to.event],
		DeadLetters: g.DeadLetters[from.deadLetter:to.deadLetter:to.deadLetter],
		States:      g.States[from.state:to.state:to.state],
		Resolved:    g.Resolved[from.resolved:to.resolved:to.resolved],
		Parked:      g.Parked[from.parked:to.parked:to.parked],
		Unparked:    g.Unparked[from.unparked:to.unparked:to.unparked],
	}
}

// A submission is a change on its way into the queue.
type submission struct {
	change Change
	load   load
	result chan<- error
}

// A waiter is a submission that found the queue full.
type waiter struct {
	submission
	admitted chan error
}

// A queue gathers changes into groups, first come first served. Any number of goroutines put, and one takes.
type queue struct {
	limit, groupLimit load

	mu      sync.Mutex
	filled  sync.Cond
	groups  []*group
	pending load      // of the groups, and of the one that was taken and not yet released
	waiters list.List // of *waiter
	lastLen int       // events in the group last taken, as a guess at the next
	closed  bool

	gatherFor  time.Duration // after the next commit
	gatherDone chan struct{} // closed to end the latest gathering, and then nil
}

// plenty is a load beside which the fixed cost of a transaction no longer matters.
var enoughToCommit = load{rows: 1000, bytes: 1 << 20}

func newQueue(limit, groupLimit load) *queue {
	q := &queue{limit: limit, groupLimit: groupLimit}
	q.filled.L = &q.mu
	return q
}

// put queues a change, unless it returns an error.
func (q *queue) put(ctx context.Context, change Change, result chan<- error) error {
	s := submission{change: change, load: loadOf(change), result: result}
	q.mu.Lock()
	if q.closed {
		q.mu.Unlock()
		return ErrClosed
	}
	if q.waiters.Len() == 0 && q.pending.hasRoom(s.load, q.limit) {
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
	case err := <-w.admitted:
		return err
	default:
		q.waiters.Remove(place)
		q.admit()
		return ctx.Err()
	}
}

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
	g.Events = append(g.Events, s.change.Events...)
	g.DeadLetters = append(g.DeadLetters, s.change.DeadLetters...)
	g.States = append(g.States, s.change.States...)
	g.Resolved = append(g.Resolved, s.change.Resolved...)
	g.Parked = append(g.Parked, s.change.Parked...)
	g.Unparked = append(g.Unparked, s.change.Unparked...)
	g.members = append(g.members, member{from: from, to: g.end(), seq: s.change.Seq, result: s.result})
	g.load = g.load.plus(s.load)
	g.awaited = g.awaited || s.result != nil
	q.pending = q.pending.plus(s.load)
	q.endGatherIfDue()
}

// hurryIfDue ends a gathering that has served its purpose, or that keeps somebody waiting.
func (q *queue) endGatherIfDue() {
	if q.gatherDone != nil && (q.closed || q.waiters.Len() > 0 || len(q.groups) > 1 ||
		len(q.groups) == 1 && (q.groups[0].awaited || !q.groups[0].load.hasRoom(load{}, enoughToCommit))) {
		close(q.gatherDone)
		q.gatherDone = nil
	}
}

func (q *queue) askToGather(period time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.gatherFor = period
}

// gather waits for changes, if that has been asked for since the last call.
func (q *queue) gather() {
	q.mu.Lock()
	period := q.gatherFor
	if q.gatherFor = 0; period <= 0 {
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

// admit queues for the waiters, in order, while there is room. Nobody can slip in ahead of one that is being woken.
func (q *queue) admit() {
	for first := q.waiters.Front(); first != nil; first = q.waiters.Front() {
		w := first.Value.(*waiter)
		if !q.pending.hasRoom(w.load, q.limit) {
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
	return g
}

// release frees the room of a group that was taken.
func (q *queue) release(g *group) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.pending = load{q.pending.rows - g.load.rows, q.pending.bytes - g.load.bytes}
	q.admit()
}

// close turns away the waiters and all who come later.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.endGatherIfDue()
	for q.waiters.Len() > 0 {
		q.waiters.Remove(q.waiters.Front()).(*waiter).admitted <- ErrClosed
	}
	q.filled.Signal()
}
