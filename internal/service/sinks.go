package service

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/triggerd/triggerd/internal/config"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

func (s *Service) newDispatcher(
	ctx context.Context, store persist.Store, onCommit func(persist.Commit),
) (*sink.Dispatcher, error) {
	targets := map[string]sink.Target{}
	for _, configured := range s.config.Sinks {
		target := configured.Target
		target.Triggers = s.config.TriggersOf(configured.Name)
		var err error
		target.Sink, err = configured.Destination.Sink(config.SinkEnvironment{
			Sink: configured.Name, Dir: s.config.Dir, Tasks: s.tasks, Logger: s.log.With("sink", configured.Name),
		})
		if err != nil {
			return nil, fmt.Errorf("sink %q: %w", configured.Name, err)
		}
		targets[configured.Name] = target
	}

	var dispatcher *sink.Dispatcher
	err := s.withStore(ctx, func() (err error) {
		dispatcher, err = sink.NewDispatcher(ctx, sink.Config{
			Store: store, Targets: targets, OnCommit: onCommit, Logger: s.log,
			ShutdownTimeout: s.config.ShutdownTimeout, DrainPatience: s.config.DrainTimeout,
		})
		return err
	})
	if err == nil && s.config.Retention > 0 {
		s.warnOfStrayCursors(ctx, store, targets)
	}
	return dispatcher, err
}

func (s *Service) warnOfStrayCursors(ctx context.Context, store persist.Cursors, targets map[string]sink.Target) {
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	cursors, _ := store.ListCursors(ctx) // an outage is reported elsewhere
	for _, name := range slices.Sorted(maps.Keys(cursors)) {
		if _, configured := targets[name]; !configured {
			s.log.Warn("a sink that is not configured keeps old events from being deleted; "+
				"if it is gone for good, run `triggerd sink forget NAME`", "sink", name)
		}
	}
}

// Sinks may be called at any time, and does not block.
func (s *Service) Sinks() []sink.Status {
	if dispatcher := s.dispatcher.Load(); dispatcher != nil {
		return dispatcher.Status()
	}
	return nil
}
