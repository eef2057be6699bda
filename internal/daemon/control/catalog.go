// Package control is what an operator changes while triggerd runs: the triggers that are defined through the API, and
// which triggers and sinks are paused. All of it is in the store, so a command needs no daemon, and every node follows.
package control

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	definitionKind = "triggerd/trigger"
	storeTimeout   = 10 * time.Second
)

// A Catalog joins the configuration file with what the store adds to it. It is safe for concurrent use.
type Catalog struct {
	store                   persist.Store
	db                      *sqlstore.Database
	triggerHolds, sinkHolds *holds.Board
	changed                 chan struct{}

	mu       sync.Mutex // held while the snapshot is replaced
	snapshot atomic.Pointer[Snapshot]

	outlined *config.Config // belongs to SaveOutline
	purge    purgeProgress  // belongs to PurgeDeleted
}

// Open reads the catalog. It does not close the store.
func Open(ctx context.Context, store persist.Store, file *config.Config) (*Catalog, error) {
	c := &Catalog{
		store: store, db: sqlstore.DatabaseOf(store), changed: make(chan struct{}, 1),
		triggerHolds: holds.NewBoard(store, holds.Triggers), sinkHolds: holds.NewBoard(store, holds.Sinks),
	}
	c.snapshot.Store(OfFile(file))
	return c, c.Refresh(ctx)
}

// Snapshot returns what was last read. It does not block.
func (c *Catalog) Snapshot() *Snapshot { return c.snapshot.Load() }

// Changed is signalled after each change that is made through this catalog. It is for one receiver.
func (c *Catalog) Changed() <-chan struct{} { return c.changed }

// manyParked is the number of triggers with parked messages above which their counts are not read afresh each time.
const manyParked = 1000

// Refresh reads what has changed in the store.
func (c *Catalog) Refresh(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	last := c.Snapshot()
	next := new(*last)
	if next.Revision, err = c.db.LastRevision(ctx); err != nil {
		return err
	}
	countParked, watcher := c.store.CountParked, sqlstore.WatcherOf(c.store)
	if watcher != nil && len(last.Parked) > manyParked && next.Revision == last.Revision {
		countParked = watcher.Parked
	}
	if next.Parked, err = countParked(ctx); err != nil {
		return err
	}
	if next.View, err = cluster.Look(ctx, c.store); err != nil {
		return err
	}
	if next.Revision != last.Revision {
		if next, err = c.readChanges(ctx, next, last.Revision); err != nil {
			return err
		}
	}
	c.snapshot.Store(next)
	return nil
}

// readChanges reads everything again if a deletion that it had yet to read may have been purged.
func (c *Catalog) readChanges(ctx context.Context, next *Snapshot, after persist.Revision) (*Snapshot, error) {
	next, err := c.readSettings(ctx, next, after)
	if err != nil || after < 0 {
		return next, err
	}
	purged, err := c.lastPurged(ctx)
	if err != nil || purged <= after {
		return next, err
	}
	c.triggerHolds.Outdate()
	next.forgetStored()
	return c.readSettings(ctx, next, -1)
}

func (c *Catalog) readSettings(ctx context.Context, next *Snapshot, after persist.Revision) (*Snapshot, error) {
	for _, board := range []*holds.Board{c.triggerHolds, c.sinkHolds} {
		if _, err := board.Sync(ctx); err != nil {
			return nil, err
		}
	}
	next.TriggerHolds, next.SinkHolds = c.triggerHolds.All(), c.sinkHolds.All()
	settings, err := c.store.Settings(ctx, definitionKind, after)
	if err != nil || len(settings) == 0 {
		return next, err
	}
	return next.with(settings), nil
}

// SetFile replaces the configuration, unless that would leave a stored trigger without its stream, a sink or a var.
func (c *Catalog) SetFile(file *config.Config) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	last := c.Snapshot()
	next := new(*last)
	var settings []persist.Setting
	for entry := range last.stored.Values() {
		settings = append(settings, entry.Setting)
	}
	next.setFile(file)
	next = next.with(settings)

	var errs []error
	for name := range next.irregular.All() {
		if err := next.mismatch(name); err != nil && last.mismatch(name) == nil {
			errs = append(errs, fmt.Errorf("a trigger that was defined through the API would no longer fit: %w", err))
		}
	}
	if len(errs) == 0 {
		c.snapshot.Store(next)
	}
	return errors.Join(errs...)
}
