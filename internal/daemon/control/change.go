package control

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/suggest"
	"github.com/triggerd/triggerd/persist"
)

// A change fails with one of these, with decode.Mistakes, or else with an error of the store.
var (
	ErrNotFound = errors.New("there is no such")
	ErrExists   = errors.New("already exists")
	ErrInFile   = errors.New("is defined in the configuration file; change it there, and send SIGHUP")
	ErrTooMany  = fmt.Errorf("the store holds at most %d triggers", maxStored)
)

const (
	maxStored = 100_000
	// applyTimeout is how long a change waits for the nodes to apply it.
	applyTimeout = 5 * time.Second
)

// An Outcome says which nodes have applied a change. The change is durable even if none has.
type Outcome struct {
	// Created is set by a Put of a new trigger.
	Created bool
	// Nodes counts the live ones, and Behind names those that had not applied the change within a few seconds.
	Nodes  int
	Behind []string
}

// Put creates or changes a stored trigger. A changed one keeps its parked messages, any hold, and what state still
// fits.
func (c *Catalog) Put(ctx context.Context, name string, definition []byte) (Outcome, error) {
	return c.put(ctx, name, definition, false)
}

// Create is Put, but fails with [ErrExists] if the name is taken. Of several at once, on any nodes, one succeeds.
func (c *Catalog) Create(ctx context.Context, name string, definition []byte) (Outcome, error) {
	return c.put(ctx, name, definition, true)
}

func (c *Catalog) put(ctx context.Context, name string, definition []byte, onlyNew bool) (Outcome, error) {
	var created bool
	exists := fmt.Errorf("trigger %q %w", name, ErrExists)
	outcome, err := c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		if onlyNew && s.Knows(name) {
			return exists
		}
		if s.inFile(name) {
			return fmt.Errorf("trigger %q %w", name, ErrInFile)
		}
		trigger, err := s.File.ParseTrigger(name, definition)
		last := s.storedDefinition(name)
		created = last == nil
		switch {
		case err != nil, bytes.Equal(last, trigger.Definition):
			return err
		case created && s.stored.Len() >= maxStored:
			return ErrTooMany
		}
		d := Difference{settings: []persist.Setting{{Name: name, Value: trigger.Definition}}}
		if created {
			d.Created = []string{name}
		}
		return c.writeDefinitions(ctx, d, func(script *sqlstore.Script) {
			if onlyNew {
				sqlstore.RequireNoSetting(script, exists, definitionKind, name)
			}
		})
	})
	outcome.Created = created
	return outcome, err
}

// Delete removes a stored trigger, with its state, timers and parked messages. Its events and dead letters stay. If the
// file has since taken over the name, only the stored definition goes.
func (c *Catalog) Delete(ctx context.Context, name string) (Outcome, error) {
	outcome, err := c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		switch {
		case s.storedDefinition(name) != nil:
			_, err := c.store.PutSetting(ctx, definitionKind, name, nil)
			return err
		case s.inFile(name):
			return fmt.Errorf("trigger %q %w", name, ErrInFile)
		}
		return s.noTrigger(name)
	})
	if err != nil {
		return outcome, err
	}
	return outcome, c.forgetDeleted(ctx, name)
}

// Forget deletes the state, parked messages and hold of a trigger that is no longer defined.
func (c *Catalog) Forget(ctx context.Context, name string) (Outcome, error) {
	return c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		if s.Knows(name) {
			return fmt.Errorf("trigger %q is still defined", name)
		}
		return c.writeForget(ctx, name)
	})
}

// PauseTrigger has a trigger's messages parked and its timers held back. One that is held already stays as it is.
func (c *Catalog) PauseTrigger(ctx context.Context, name string) (Outcome, error) {
	return c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		if _, held := s.TriggerHolds[name]; held || !s.Knows(name) {
			return s.noTrigger(name)
		}
		return c.triggerHolds.Pause(ctx, name)
	})
}

// ResumeTrigger ends a pause or a quarantine.
func (c *Catalog) ResumeTrigger(ctx context.Context, name string) (Outcome, error) {
	return c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		if _, held := s.TriggerHolds[name]; !held {
			return s.noTrigger(name)
		}
		return c.triggerHolds.Resume(ctx, name)
	})
}

// PauseSink stops a sink's deliveries. Its events wait in the store.
func (c *Catalog) PauseSink(ctx context.Context, name string) (Outcome, error) {
	return c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		if _, held := s.SinkHolds[name]; held || !s.hasSink(name) {
			return s.noSink(name)
		}
		return c.sinkHolds.Pause(ctx, name)
	})
}

// ResumeSink ends a pause or a quarantine.
func (c *Catalog) ResumeSink(ctx context.Context, name string) (Outcome, error) {
	return c.change(ctx, func(ctx context.Context, s *Snapshot) error {
		if _, held := s.SinkHolds[name]; !held {
			return s.noSink(name)
		}
		return c.sinkHolds.Resume(ctx, name)
	})
}

// change runs work on a fresh snapshot, and then waits for the nodes.
func (c *Catalog) change(ctx context.Context, work func(context.Context, *Snapshot) error) (Outcome, error) {
	if err := c.Refresh(ctx); err != nil {
		return Outcome{}, err
	}
	writing, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := work(writing, c.Snapshot()); err != nil {
		return Outcome{}, err
	}
	revision, err := c.db.LastRevision(writing)
	if err != nil {
		return Outcome{}, err
	}
	chans.Signal(c.changed)

	c.awaitNodes(ctx, revision)
	err = c.Refresh(ctx)
	view := c.Snapshot().View
	return Outcome{Nodes: len(view.Nodes), Behind: view.Behind(revision)}, err
}

// awaitNodes returns once every live node has applied a revision, or after applyTimeout.
func (c *Catalog) awaitNodes(ctx context.Context, revision persist.Revision) {
	ctx, cancel := context.WithTimeout(ctx, applyTimeout)
	defer cancel()
	backoff := retry.New(2*time.Millisecond, 100*time.Millisecond)
	for {
		view, err := cluster.Look(ctx, c.store)
		if err == nil && len(view.Behind(revision)) == 0 {
			return
		}
		if retry.Sleep(ctx, backoff.NextBackOff()) != nil {
			return
		}
	}
}

// Knows reports whether a trigger is defined, in the file or in the store.
func (s *Snapshot) Knows(name string) bool { return s.inFile(name) || s.storedDefinition(name) != nil }

// noTrigger returns an error that wraps [ErrNotFound], or nil if the trigger exists.
func (s *Snapshot) noTrigger(name string) error {
	if s.Knows(name) {
		return nil
	}
	return notFound("trigger", name, slices.Collect(s.Names()))
}

// noSink returns an error that wraps [ErrNotFound], or nil if the sink exists.
func (s *Snapshot) noSink(name string) error {
	if s.hasSink(name) {
		return nil
	}
	return notFound("sink", name, s.File.Names("sinks"))
}

func notFound(noun, name string, names []string) error {
	const longestName = 512 // bytes; a longer one is near to none, and would be slow to compare
	if len(name) <= longestName {
		if nearest := suggest.Nearest(name, names); nearest != "" {
			return fmt.Errorf("%w %s as %q; did you mean %q?", ErrNotFound, noun, name, nearest)
		}
	}
	return fmt.Errorf("%w %s as %.200q", ErrNotFound, noun, name)
}
