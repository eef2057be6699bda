// Package control is what an operator changes while triggerd runs: the triggers that are defined through the API, and
// which triggers and sinks are paused. All of it is in the store, so a command needs no daemon, and every node follows.
package control

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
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

// A Snapshot is the catalog at one moment. It never changes.
type Snapshot struct {
	// File is the configuration as loaded. Config adds the stored triggers that fit it, and is the same pointer until one
	// of those or the file changes.
	File, Config *config.Config
	// Revision is one up to which all settings have been read.
	Revision persist.Revision
	// TriggerHolds, SinkHolds and Parked are by name.
	TriggerHolds, SinkHolds map[string]persist.Hold
	Parked                  map[string]int64
	View                    cluster.View

	stored    map[string]stored
	positions map[string]int             // in Config.Triggers
	disabled  map[string]*config.Trigger // those of the file
	// lastDeletion is the revision at which a stored trigger was last deleted, as far as that has not been purged.
	lastDeletion persist.Revision
}

// stored is a trigger's definition in the store.
type stored struct {
	persist.Setting
	trigger config.Trigger
	err     error // why it does not fit the file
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

// OfFile is the catalog before anything has been read from a store.
func OfFile(file *config.Config) *Snapshot { return new(Snapshot{File: file, Revision: -1}).merged() }

// Snapshot returns what was last read. It does not block.
func (c *Catalog) Snapshot() *Snapshot { return c.snapshot.Load() }

// Changed is signalled after each change that is made through this catalog. It is for one receiver.
func (c *Catalog) Changed() <-chan struct{} { return c.changed }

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
	if next.Parked, err = c.store.CountParked(ctx); err != nil {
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
	next.stored = nil
	return c.readSettings(ctx, next.merged(), -1)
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

// with builds stored definitions against the snapshot's file, in place of any with the same names.
func (s *Snapshot) with(settings []persist.Setting) *Snapshot {
	all := make(map[string]stored, len(s.stored)+len(settings))
	maps.Copy(all, s.stored)
	for _, setting := range settings {
		if setting.Value == nil {
			delete(all, setting.Name)
			s.lastDeletion = max(s.lastDeletion, setting.Revision)
			continue
		}
		entry := stored{Setting: setting}
		entry.trigger, entry.err = s.File.RestoreTrigger(setting.Name, setting.Value)
		// A trigger that is deleted and put back between two refreshes has lost its state, and must be restarted. The
		// revision makes its digest differ even though its definition does not.
		entry.trigger.Digest += config.Digest(setting.Revision)
		all[setting.Name] = entry
	}
	s.stored = all
	return s.merged()
}

// merged sets Config and positions from the file and the stored triggers. The file wins where both have a name.
func (s *Snapshot) merged() *Snapshot {
	s.positions = make(map[string]int, len(s.File.Triggers)+len(s.stored))
	for i := range s.File.Triggers {
		s.positions[s.File.Triggers[i].Name] = i
	}
	s.disabled = make(map[string]*config.Trigger, len(s.File.Disabled.Triggers))
	for i := range s.File.Disabled.Triggers {
		s.disabled[s.File.Disabled.Triggers[i].Name] = &s.File.Disabled.Triggers[i]
	}
	var more []config.Trigger
	for _, name := range slices.Sorted(maps.Keys(s.stored)) {
		if entry := s.stored[name]; entry.err == nil && entry.trigger.Disabled == "" && !s.inFile(name) {
			s.positions[name] = len(s.File.Triggers) + len(more)
			more = append(more, entry.trigger)
		}
	}
	s.Config = s.File
	if len(more) > 0 {
		s.Config = s.File.WithTriggers(more)
	}
	return s
}

func (s *Snapshot) inFile(name string) bool {
	at, known := s.positions[name]
	return known && at < len(s.File.Triggers) || s.disabled[name] != nil
}

// SetFile replaces the configuration, unless that would leave a stored trigger without its stream, a sink or a var.
func (c *Catalog) SetFile(file *config.Config) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	last := c.Snapshot()
	next := new(*last)
	var settings []persist.Setting
	for _, entry := range last.stored {
		settings = append(settings, entry.Setting)
	}
	next.File = file
	next = next.with(settings)

	var errs []error
	for _, name := range slices.Sorted(maps.Keys(next.stored)) {
		if err := next.mismatch(name); err != nil && last.mismatch(name) == nil {
			errs = append(errs, fmt.Errorf("a trigger that was defined through the API would no longer fit: %w", err))
		}
	}
	if len(errs) == 0 {
		c.snapshot.Store(next)
	}
	return errors.Join(errs...)
}

// mismatch says what a stored trigger needs and the file lacks. The trigger runs if that is only a sink.
func (s *Snapshot) mismatch(name string) error {
	entry := s.stored[name]
	if entry.Value == nil || s.inFile(name) {
		return nil
	}
	for _, to := range entry.trigger.To {
		if !s.hasSink(to) {
			return errors.Join(entry.err, fmt.Errorf("trigger %s: to: %q names no sink", name, to))
		}
	}
	return entry.err
}

func (s *Snapshot) hasSink(name string) bool {
	return slices.ContainsFunc(s.File.Sinks, func(sink config.Sink) bool { return sink.Name == name }) ||
		slices.Contains(s.File.Disabled.Sinks, name)
}
