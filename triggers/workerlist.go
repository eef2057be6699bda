package triggers

import (
	"cmp"
	"slices"
	"sync/atomic"
)

// A workerList is a set of workers, sorted by name. It can be read at any time with no lock, because a change makes a
// new copy. Its zero value is empty.
type workerList struct{ sorted atomic.Pointer[[]*worker] }

// all returns a slice that must not be changed.
func (l *workerList) all() []*worker {
	if workers := l.sorted.Load(); workers != nil {
		return *workers
	}
	return nil
}

// find returns nil if there is no such worker.
func (l *workerList) find(name string) *worker {
	workers := l.all()
	at, found := slices.BinarySearchFunc(workers, name, func(w *worker, name string) int {
		return cmp.Compare(w.name, name)
	})
	if !found {
		return nil
	}
	return workers[at]
}

// apply adds and removes the workers of some updates. Its calls must not overlap.
func (l *workerList) apply(updates []update) {
	updated := make(map[*worker]bool, len(updates))
	for _, u := range updates {
		updated[u.worker] = true
	}
	next := slices.DeleteFunc(slices.Clone(l.all()), func(w *worker) bool { return updated[w] })
	for _, u := range updates {
		if u.instance != nil {
			next = append(next, u.worker)
		}
	}
	slices.SortFunc(next, func(a, b *worker) int { return cmp.Compare(a.name, b.name) })
	l.sorted.Store(&next)
}
