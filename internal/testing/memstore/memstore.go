// Package memstore is the writing half of a store, in memory, for tests on virtual time that a real store's I/O would
// disturb.
package memstore

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/persist"
)

// A Store is a persist.Appender, StateReader, Parking and Settings. Its zero value is empty and up.
type Store struct {
	mu     sync.Mutex
	down   bool
	ids    map[rowID]bool
	stored persist.Batch

	lastParked persist.Cursor
	settings   []setting
}

// A rowID keeps an event apart from the dead letter that took its place, which has the same ID.
type rowID struct {
	id           persist.ID
	isDeadLetter bool
}

type setting struct {
	persist.Setting
	kind string
}

var errDown = errors.New("the store is down")

// SetDown makes every call fail, or work again.
func (s *Store) SetDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
}

// Append implements persist.Appender.
func (s *Store) Append(_ context.Context, batch persist.Batch) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return errDown
	}
	states := slices.Clone(s.stored.States)
	for _, next := range batch.States {
		passed := func(old persist.StateSegment) bool { return old.Trigger == next.Trigger && old.Number >= next.Number }
		if slices.ContainsFunc(states, passed) {
			return persist.ErrStateConflict
		}
		states = slices.DeleteFunc(append(states, next), func(old persist.StateSegment) bool {
			return old.Trigger == next.Trigger && old.Number < next.DropBefore
		})
	}
	s.stored.States = states
	for i := range batch.Events {
		e := &batch.Events[i]
		e.Cursor = s.number(rowID{id: e.ID})
		if e.Cursor != 0 {
			s.stored.Events = append(s.stored.Events, *e)
		}
	}
	for i := range batch.DeadLetters {
		d := &batch.DeadLetters[i]
		d.Cursor = s.number(rowID{id: d.ID, isDeadLetter: true})
		if d.Cursor != 0 {
			s.stored.DeadLetters = append(s.stored.DeadLetters, *d)
		}
	}
	s.park(batch)
	return nil
}

func (s *Store) park(batch persist.Batch) {
	for _, u := range batch.Unparked {
		s.stored.Parked = slices.DeleteFunc(s.stored.Parked, func(p persist.Parked) bool {
			return p.Trigger == u.Trigger && p.Cursor <= u.Through
		})
	}
	for i := range batch.Parked {
		p := &batch.Parked[i]
		if !slices.ContainsFunc(s.stored.Parked, func(old persist.Parked) bool { return old.ID == p.ID }) {
			s.lastParked++
			p.Cursor = s.lastParked
			s.stored.Parked = append(s.stored.Parked, *p)
		}
	}
}

// Parked implements persist.Parking.
func (s *Store) Parked(_ context.Context, q persist.Query) ([]persist.Parked, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return nil, errDown
	}
	page := slices.DeleteFunc(slices.Clone(s.stored.Parked), func(p persist.Parked) bool {
		return p.Trigger != q.Trigger || p.Cursor <= q.After
	})
	return page[:min(len(page), cmp.Or(q.Limit, 1000))], nil
}

// CountParked implements persist.Parking.
func (s *Store) CountParked(context.Context) (map[string]int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return nil, errDown
	}
	counts := map[string]int64{}
	for _, p := range s.stored.Parked {
		counts[p.Trigger]++
	}
	return counts, nil
}

// PutSetting implements persist.Settings.
func (s *Store) PutSetting(_ context.Context, kind, name string, value []byte) (persist.Revision, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return 0, errDown
	}
	revision := persist.Revision(len(s.settings) + 1)
	s.settings = append(s.settings, setting{persist.Setting{Name: name, Value: value, Revision: revision}, kind})
	return revision, nil
}

// Settings implements persist.Settings, but gives the changes that later ones have overtaken too.
func (s *Store) Settings(_ context.Context, kind string, after persist.Revision) (changes []persist.Setting, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return nil, errDown
	}
	for _, change := range s.settings[after:] {
		if change.kind == kind {
			changes = append(changes, change.Setting)
		}
	}
	return changes, nil
}

func (s *Store) number(id rowID) persist.Cursor {
	if s.ids[id] {
		return 0
	}
	if s.ids == nil {
		s.ids = map[rowID]bool{}
	}
	s.ids[id] = true
	return persist.Cursor(len(s.ids))
}

// LoadState implements persist.StateReader.
func (s *Store) LoadState(_ context.Context, trigger string, after int64) ([]persist.StateSegment, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return nil, errDown
	}
	return slices.DeleteFunc(slices.Clone(s.stored.States), func(segment persist.StateSegment) bool {
		return segment.Trigger != trigger || segment.Number <= after
	}), nil
}

// Events returns what is stored, oldest first.
func (s *Store) Events() []persist.Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.stored.Events)
}

// DeadLetters returns what is stored, oldest first.
func (s *Store) DeadLetters() []persist.DeadLetter {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.stored.DeadLetters)
}

// KeepsParts implements persist.PartKeeper.
func (*Store) KeepsParts() {}
