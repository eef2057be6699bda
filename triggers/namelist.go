package triggers

import (
	"iter"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/cow"
)

// A nameList holds values in order of name. It can be read at any time with no lock. Its zero value is empty.
type nameList[V any] struct{ current atomic.Pointer[cow.Map[*V]] }

func (l *nameList[V]) load() cow.Map[*V] {
	if m := l.current.Load(); m != nil {
		return *m
	}
	return cow.Map[*V]{}
}

// all yields the values that the list had when it was called.
func (l *nameList[V]) all() iter.Seq[*V] { return l.load().Values() }

func (l *nameList[V]) len() int { return l.load().Len() }

// find returns nil if there is no such name.
func (l *nameList[V]) find(name string) *V {
	value, _ := l.load().Get(name)
	return value
}

// change makes all of a function's edits at once. Its calls must not overlap.
func (l *nameList[V]) change(edit func(*cow.MapEditor[*V])) {
	editor := l.load().Edit()
	edit(editor)
	l.current.Store(new(editor.Done()))
}

// A triggerList is the triggers of a runner or of a stream, and apart from them the workers that some of them have.
// Periodic checks visit only the workers.
type triggerList struct {
	entries nameList[entry]
	workers nameList[worker]
}

// applyToLists adds and removes the entries and workers of some updates. Its calls must not overlap.
func (l *triggerList) applyToLists(updates []update) {
	l.entries.change(func(entries *cow.MapEditor[*entry]) {
		for _, u := range updates {
			if u.isRemoval() {
				entries.Delete(u.entry.name)
			} else {
				entries.Set(u.entry.name, u.entry)
			}
		}
	})
	l.workers.change(func(workers *cow.MapEditor[*worker]) {
		for _, u := range updates {
			if u.instance == nil {
				workers.Delete(u.entry.name)
			} else {
				workers.Set(u.entry.name, u.instance.worker)
			}
		}
	})
}
