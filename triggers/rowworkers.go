package triggers

import (
	"slices"

	"github.com/triggerd/triggerd/internal/cow"
)

// This file gives a row a worker when it needs one, and takes that away again.

// needsWorker reports that a row cannot be left to its rule set just now. It needs the lock.
func (r *registry) needsWorker(e *entry) bool {
	if e.own.Load() != nil || r.env.simulated {
		return true
	}
	return r.started && (r.env.holds.Get(e.name) != nil || r.parkedCount(e.name) > 0 ||
		r.removedWhileParking[e.name] || r.stopping[e.name] != nil)
}

// giveWorker reports whether a trigger has a worker, once it has tried to give it one.
func (r *registry) giveWorker(e *entry) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.giveWorkers([]*entry{e})
	return e.own.Load() != nil && !e.removed.Load()
}

// giveWorkers passes over the triggers that have one, or have been removed. After the stop it does nothing, since a new
// subscriber would get no messages. It needs the lock.
func (r *registry) giveWorkers(entries []*entry) {
	var updates []update
	for _, e := range entries {
		if e.own.Load() == nil && !e.removed.Load() && !r.stopped {
			row := e.row.Load()
			updates = append(updates, update{entry: e, row: row, instance: newRowInstance(workerFor(r.env, e), row)})
		}
	}
	if len(updates) > 0 {
		r.install(updates)
	}
}

// releaseWorkers leaves to a stream's rule set the triggers whose workers have nothing more to do. Only that rule set
// may call it, between chunks.
func (r *registry) releaseWorkers(s *stream) {
	var workers []*worker
	for w := range s.workers.all() {
		if w.canBeReleased() {
			workers = append(workers, w)
		}
	}
	// A large change can hold the lock for long, and the stream must not wait for that.
	if len(workers) == 0 || !r.mu.TryLock() {
		return
	}
	defer r.mu.Unlock()
	workers = slices.DeleteFunc(workers, func(w *worker) bool { return !w.canBeReleased() })
	r.dropWorkers(workers)
	s.release(workers)
}

// canBeReleased reports that the worker's trigger is a row, is live, and has finished with every message so far.
func (w *worker) canBeReleased() bool {
	i, c := w.current(), w.subscription.consumer.Load()
	return i.row != nil && w.parking.IsLive() && c != nil && c.subscriber.IsIdle() && i.caller.IsAtRest()
}

func (l *triggerList) dropWorkers(dropped []*worker) {
	l.workers.change(func(workers *cow.MapEditor[*worker]) {
		for _, w := range dropped {
			workers.Delete(w.name)
		}
	})
}

// release ends the subscriptions of some workers, and makes sure that the table has their rows. It needs the registry's
// lock.
func (s *stream) release(workers []*worker) {
	var added []*row
	for _, w := range workers {
		if w.row.Load() == nil { // It has replaced a trigger of another kind, and has had that one's route until now.
			added = append(added, w.current().row)
			w.row.Store(w.current().row)
		}
	}
	table := s.tableEditor.change(added, nil)

	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules.table = table
	s.dropWorkers(workers)
	for _, w := range workers {
		w.own.Store(nil)
		s.retire(w)
		s.env.manager.Excuse(s.name, w.name)
	}
}
