// Package memstore is the writing half of a store, in memory, for tests on virtual time that a real store's I/O would
// disturb.
package memstore

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/triggerd/triggerd/persist"
)

// A Store is a persist.Appender and a persist.StateReader. Its zero value is empty and up.
type Store struct {
	mu     sync.Mutex
	down   bool
	ids    map[persist.ID]bool
	stored persist.Batch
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
		if e.Cursor = s.number(e.ID); e.Cursor != 0 {
			s.stored.Events = append(s.stored.Events, *e)
		}
	}
	for i := range batch.DeadLetters {
		d := &batch.DeadLetters[i]
		if d.Cursor = s.number(d.ID); d.Cursor != 0 {
			s.stored.DeadLetters = append(s.stored.DeadLetters, *d)
		}
	}
	return nil
}

func (s *Store) number(id persist.ID) persist.Cursor {
	if s.ids[id] {
		return 0
	}
	if s.ids == nil {
		s.ids = map[persist.ID]bool{}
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
