package service

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/sqlstore/sinkcursors"
)

const registerTimeout = time.Minute

// A planner does what must be done for a new plan before any unit runs it. Only the reconciler calls it.
type planner struct {
	store sinkcursors.Store
	// retains is set if old events are deleted, which a forgotten sink's cursor would prevent.
	retains bool
	// sinksRegistered is called each time that all the file's sinks have their cursors.
	sinksRegistered func()
	recipients      *recipientTable
	metrics         interface{ SetStreams(names []string) }
	log             *slog.Logger
}

// registerSinks gives each new sink its cursor. That must come before any event that the sink is to get is stored, or
// a sink that starts at the latest event would skip it.
func (p *planner) registerSinks(ctx context.Context, file *config.Config) error {
	ctx, cancel := context.WithTimeout(ctx, registerTimeout)
	defer cancel()
	skipsHistory := make(map[string]bool, len(file.Sinks))
	for _, sink := range file.Sinks {
		skipsHistory[sink.Name] = sink.Target.SkipHistory
	}
	cursors, err := sinkcursors.Register(ctx, p.store, skipsHistory)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(cursors)) {
		if _, configured := skipsHistory[name]; !configured && p.retains && !slices.Contains(file.Disabled.Sinks, name) {
			p.log.Warn("a sink that is not configured keeps old events from being deleted; "+
				"if it is gone for good, run `triggerd sink forget NAME`", "sink", name)
		}
	}
	p.sinksRegistered()
	return nil
}

// activate makes next the plan that events are addressed by. last is nil for a node's first plan.
func (p *planner) activate(last, next *plan) {
	p.metrics.SetStreams(next.config.Names("streams"))
	for _, name := range next.config.Names("streams") {
		if key := report.StreamUnit(name); next.specs[key] == nil && (last == nil || last.specs[key] != nil) {
			p.log.Warn("the stream has no triggers, so it is not read", "stream", name)
		}
	}
	for _, warning := range next.warnings {
		// Those of the file are logged when it is loaded, as they may be why the store cannot be opened.
		if warning.Name != "" && (last == nil || !slices.Contains(last.warnings, warning)) {
			p.log.Warn(warning.Message, warning.Subject, warning.Name)
		}
	}
	p.recipients.update(next)
}
