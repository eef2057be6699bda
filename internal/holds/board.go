// Package holds keeps track of the triggers and sinks that are paused or quarantined, and counts the crashes that lead
// to the latter.
package holds

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A Kind is the kind of setting under which holds are stored.
type Kind string

// What can be held.
const (
	Triggers Kind = "triggerd/trigger-hold"
	Sinks    Kind = "triggerd/sink-hold"
)

const storeTimeout = 10 * time.Second

// A Board is one process's copy of the holds of one kind. It is safe for concurrent use.
type Board struct {
	store persist.Settings // nil if the holds are only in memory
	kind  Kind
	// watcher is nil unless the store is a built-in one. polled is its revision before the last Poll that read the store.
	watcher *sqlstore.Watcher
	polled  atomic.Int64

	// syncing is held while the store is being used, so that an older read cannot undo a newer write. It guards after and
	// rollbacks, and is taken before mu.
	syncing   chans.Mutex
	after     persist.Revision
	rollbacks int64 // the store's count at the last sync
	outdated  atomic.Bool

	// mu is never held during a call of the store, so that Get and Quarantine do not block.
	mu      sync.Mutex
	holds   map[string]persist.Hold
	unsaved map[string]persist.Hold // quarantines that are in force here, and not yet in the store
}

// NewBoard returns a board that has read nothing yet. store may be nil.
func NewBoard(store persist.Settings, kind Kind) *Board {
	return &Board{
		store: store, kind: kind, watcher: sqlstore.WatcherOf(store), syncing: chans.NewMutex(),
		holds: map[string]persist.Hold{}, unsaved: map[string]persist.Hold{},
	}
}

// Get returns nil if the name is not held. It does not block.
func (b *Board) Get(name string) *persist.Hold {
	b.mu.Lock()
	defer b.mu.Unlock()
	if hold, held := b.holds[name]; held {
		return &hold
	}
	return nil
}

// All returns the holds by name.
func (b *Board) All() map[string]persist.Hold {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.holds)
}

// Quarantine holds a name at once, unless it is held already. The next Sync stores that.
func (b *Board) Quarantine(name, reason string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, held := b.holds[name]; !held {
		b.holds[name] = persist.Hold{Quarantined: true, Reason: fmt.Sprintf("%.1000s", reason), Since: time.Now()}
		b.unsaved[name] = b.holds[name]
	}
}

// Pause holds a name, and returns once that is stored.
func (b *Board) Pause(ctx context.Context, name string) error {
	return b.withStore(ctx, func(ctx context.Context) error { return b.put(ctx, name, &persist.Hold{Since: time.Now()}) })
}

// Resume lifts any hold on a name, and returns once that is stored.
func (b *Board) Resume(ctx context.Context, name string) error {
	return b.withStore(ctx, func(ctx context.Context) error { return b.put(ctx, name, nil) })
}

// Sync stores the new quarantines and reads what others have changed. It returns the names that it read. After a
// rollback of the store it reads all the holds again, and returns the names of the earlier ones too.
func (b *Board) Sync(ctx context.Context) (changed []string, err error) {
	if b.store == nil {
		return nil, nil
	}
	err = b.withStore(ctx, func(ctx context.Context) error {
		if err := b.save(ctx); err != nil {
			return err
		}
		after, rollbacks := b.after, b.rollbacks
		if counter, ok := b.store.(persist.RollbackCounter); ok {
			rollbacks = counter.Rollbacks()
		}
		afresh := rollbacks != b.rollbacks || b.outdated.Load()
		if afresh {
			after = 0
		}
		settings, err := b.store.Settings(ctx, string(b.kind), after)
		if err != nil {
			return err
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		if afresh {
			b.outdated.Store(false)
			changed = slices.Collect(maps.Keys(b.holds))
			b.holds, b.after, b.rollbacks = maps.Clone(b.unsaved), 0, rollbacks
		}
		for _, setting := range settings {
			if _, newer := b.unsaved[setting.Name]; !newer {
				b.set(setting.Name, decode(setting.Value))
			}
			b.after = setting.Revision
			changed = append(changed, setting.Name)
		}
		return nil
	})
	return changed, err
}

// Poll is Sync for a caller that does so each second, and can wait a moment longer for a change. While no setting
// changes, the polls of all the boards of a process share one query.
func (b *Board) Poll(ctx context.Context) (changed []string, err error) {
	if b.watcher == nil || b.outdated.Load() {
		return b.Sync(ctx)
	}
	reading, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	position, err := b.watcher.Position(reading)
	if err != nil {
		return nil, err
	}
	revision := position[3] // A rollback changes it too.
	if revision == b.polled.Load() {
		return nil, b.Save(ctx)
	}
	if changed, err = b.Sync(ctx); err == nil {
		b.polled.Store(revision)
	}
	return changed, err
}

// Outdate has the next Sync read all the holds again, as it does after a rollback.
func (b *Board) Outdate() { b.outdated.Store(true) }

// Save stores the new quarantines. With none it does not use the store.
func (b *Board) Save(ctx context.Context) error {
	b.mu.Lock()
	saved := len(b.unsaved) == 0
	b.mu.Unlock()
	if saved {
		return nil
	}
	return b.withStore(ctx, b.save)
}

func (b *Board) save(ctx context.Context) error {
	b.mu.Lock()
	unsaved := maps.Clone(b.unsaved)
	b.mu.Unlock()
	for name, hold := range unsaved {
		if err := b.put(ctx, name, &hold); err != nil {
			return fmt.Errorf("store the quarantine of %q: %w", name, err)
		}
	}
	return nil
}

func decode(value []byte) *persist.Hold {
	if value == nil {
		return nil
	}
	var hold persist.Hold
	_ = json.Unmarshal(value, &hold) // a hold whose details cannot be read is still a hold
	return &hold
}

func (b *Board) withStore(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := b.syncing.Lock(ctx); err != nil {
		return err
	}
	defer b.syncing.Unlock()
	return work(ctx)
}

func (b *Board) put(ctx context.Context, name string, hold *persist.Hold) error {
	var value []byte
	if hold != nil {
		value, _ = json.Marshal(hold) // its time is the present, which always encodes
	}
	if b.store != nil {
		if _, err := b.store.PutSetting(ctx, string(b.kind), name, value); err != nil {
			return err
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.unsaved, name)
	b.set(name, hold)
	return nil
}

func (b *Board) set(name string, hold *persist.Hold) {
	if hold == nil {
		delete(b.holds, name)
	} else {
		b.holds[name] = *hold
	}
}
