package triggers

import (
	"slices"

	"github.com/triggerd/triggerd/internal/findings/fields"
)

// This file changes the triggers of one stream: its rule table, and its workers' subscriptions.

// install carries out the updates of the stream's triggers. It needs the registry's lock.
func (s *stream) install(updates []update) {
	// The table is made before the stream's lock is taken, since the poll loop needs that for every chunk.
	table := s.tableEditor.change(rowChanges(updates))
	changes := slices.DeleteFunc(slices.Clone(updates), update.keepsRow)
	defer s.noteFields(changes, slices.ContainsFunc(changes, func(u update) bool { return !u.addsTrigger() }))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules.table = table
	var added []*worker
	var removed []*entry
	// A new row starts at the next chunk. The triggers that are added with it must not start within the present one.
	atNextChunk := s.reading && !s.isIdle() && slices.ContainsFunc(updates, update.addsRow)
	for _, u := range updates {
		if u.isRemoval() {
			removed = append(removed, u.entry)
		} else if isNew := s.redefine(u, atNextChunk); isNew {
			added = append(added, u.instance.worker)
		}
	}
	if s.isIdle() {
		s.monitor.Reset()
	}
	s.applyToLists(updates)
	// Workers are added before any is removed, so that the source stays open.
	s.subscribe(added)
	// The rule set forwards to a row's worker as soon as the entry has it, so it must be subscribed by then. The entry
	// loses its row only afterwards, and so always has one of the two.
	for _, w := range added {
		w.own.Store(w)
	}
	for _, u := range updates {
		if u.row == nil && u.instance != nil {
			u.entry.row.Store(nil)
		}
	}
	s.remove(removed)
}

// takesRow reports that the update's row goes into the table. One that replaces a trigger of another kind does not: it
// takes over that one's queue and route, until the worker is released.
func (u update) takesRow() bool {
	return u.row != nil && (u.entry.row.Load() != nil || u.entry.own.Load() == nil)
}

// addsTrigger reports that the update's entry has had no definition.
func (u update) addsTrigger() bool { return u.entry.row.Load() == nil && u.entry.own.Load() == nil }

// keepsRow reports that the update only gives a row a worker.
func (u update) keepsRow() bool { return u.row != nil && u.row == u.entry.row.Load() }

func (u update) addsRow() bool { return u.row != nil && u.addsTrigger() }

func rowChanges(updates []update) (added, removed []*row) {
	for _, u := range updates {
		old := u.entry.row.Load()
		if old == u.row {
			continue
		}
		if old != nil {
			removed = append(removed, old)
		}
		if u.takesRow() {
			added = append(added, u.row)
		}
	}
	return added, removed
}

// redefine gives an entry the update's definition. It reports whether that needs a new worker to be subscribed. With
// atNextChunk, a new trigger gets no messages before then. It needs the lock.
func (s *stream) redefine(u update, atNextChunk bool) (newWorker bool) {
	e := u.entry
	s.rules.wanted = s.rules.wanted || u.row != nil
	if u.takesRow() {
		e.row.Store(u.row)
	}
	if u.instance == nil {
		return false
	}
	w := u.instance.worker
	if u.row == nil && (e.row.Load() != nil || atNextChunk && u.addsTrigger()) {
		w.subscription.awaitsRoute = true
		s.rules.awaitingRoute = append(s.rules.awaitingRoute, w)
	}
	if e.own.Load() == nil {
		if e.row.Load() == nil {
			e.own.Store(w)
		}
		return true
	}
	w.replace(u.instance)
	if e.row.Load() == nil && !w.subscription.awaitsRoute {
		s.env.manager.Reroute(s.name, w.name, u.instance.route)
	}
	return false
}

// remove ends the subscriptions of entries that are no longer in the stream's list. It needs the lock.
func (s *stream) remove(entries []*entry) {
	if s.isIdle() {
		s.removeLast(entries)
		return
	}
	for _, e := range entries {
		e.removed.Store(true)
		if w := e.own.Load(); w != nil {
			s.retire(w)
			s.env.manager.Excuse(s.name, w.name)
		}
	}
}

// removeLast takes out all of the stream's triggers, and leaves their unfinished messages with the broker. Every
// subscription ends before any member is forgotten. Otherwise a message that came in between would be acknowledged on
// the word of the members that were left. It needs the lock.
func (s *stream) removeLast(entries []*entry) {
	if sub := s.rules.subscriber; sub != nil {
		sub.NeverWait()
		sub.Abort()
	}
	s.rules = ruleSubscription{}
	members := []string{ruleSetID}
	for _, e := range entries {
		e.removed.Store(true)
		if w := e.own.Load(); w != nil {
			members = append(members, w.name)
			if sub := s.retire(w); sub != nil {
				sub.Abort()
			}
		}
	}
	for _, id := range members {
		s.env.manager.Remove(s.name, id)
	}
}

// noteFields tells the stream's watcher of the fields that new definitions read.
func (s *stream) noteFields(updates []update, someGone bool) {
	s.fields.NoteTriggersChanged(func(yield func(string, []fields.Use) bool) {
		for _, u := range updates {
			if trigger, _, _ := u.entry.definition(); !u.isRemoval() && !yield(u.entry.name, fields.UsesOf(trigger)) {
				return
			}
		}
	}, someGone)
}
