package sink_test

import (
	"context"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// inMemory is onVirtualTime for the tests of which event is tried when. Those poll the store for many virtual minutes,
// and make thousands of dead letters, so on SQLite nearly all of their time would go to the store.
func inMemory(t *testing.T, steps func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store := &memoryStore{cursors: map[string]persist.Cursor{}}
		steps(&rig{T: t, store: store, targets: map[string]sink.Target{}, began: time.Now()})
	})
}

// pageSize is the default of [persist.Query.Limit].
const pageSize = 1000

// A memoryStore has the methods that those tests reach, and panics on any other. A row's cursor is its position, from
// 1. It drops no copies, so a dead letter that is stored twice fails a test.
type memoryStore struct {
	persist.Store
	settings memstore.Store

	mu      sync.Mutex
	events  []persist.Event
	letters []persist.DeadLetter
	cursors map[string]persist.Cursor
}

func (s *memoryStore) Append(_ context.Context, batch persist.Batch) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range batch.Events {
		batch.Events[i].Cursor = persist.Cursor(len(s.events) + 1)
		s.events = append(s.events, batch.Events[i])
	}
	for i := range batch.DeadLetters {
		batch.DeadLetters[i].Cursor = persist.Cursor(len(s.letters) + 1)
		s.letters = append(s.letters, batch.DeadLetters[i])
	}
	return nil
}

func (s *memoryStore) LastCursor(context.Context) (persist.Cursor, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return persist.Cursor(len(s.events)), nil
}

func (s *memoryStore) feed(q persist.FeedQuery) []persist.Event {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.events[q.After:q.Through]), func(e persist.Event) bool {
		return !slices.Contains(q.Triggers, e.Trigger)
	})
}

func (s *memoryStore) Feed(_ context.Context, q persist.FeedQuery) ([]persist.Event, error) {
	events := s.feed(q)
	return events[:min(len(events), pageSize)], nil
}

func (s *memoryStore) CountFeed(_ context.Context, q persist.FeedQuery) (int64, error) {
	return int64(len(s.feed(q))), nil
}

func (s *memoryStore) DeadLetters(_ context.Context, q persist.Query) ([]persist.DeadLetter, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if q.Retry {
		return nil, nil
	}
	return slices.Clone(s.letters[q.After:]), nil
}

func (s *memoryStore) ListCursors(context.Context) (map[string]persist.Cursor, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.cursors), nil
}

func (s *memoryStore) SaveCursor(_ context.Context, reader string, at persist.Cursor) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cursors[reader] = at
	return nil
}

func (*memoryStore) Ping(context.Context) error { return nil }

func (s *memoryStore) PutSetting(ctx context.Context, kind, name string, value []byte) (persist.Revision, error) {
	return s.settings.PutSetting(ctx, kind, name, value)
}

func (s *memoryStore) Settings(ctx context.Context, kind string, after persist.Revision) ([]persist.Setting, error) {
	return s.settings.Settings(ctx, kind, after)
}
