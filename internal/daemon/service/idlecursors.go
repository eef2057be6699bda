package service

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist"
)

// idleCursors notices disabled sinks that have run before, and whose cursors therefore hold retention back.
type idleCursors struct {
	found atomic.Pointer[[]report.Problem]
}

// search logs what is new. After an error the last result stands.
func (c *idleCursors) search(ctx context.Context, store persist.Store, p *plan, log *slog.Logger) {
	if p == nil || len(p.config.Disabled.Sinks) == 0 || p.config.Retention == 0 {
		c.found.Store(nil)
		return
	}
	cursors, err := store.ListCursors(ctx)
	if err != nil {
		return
	}
	var found []report.Problem
	for _, name := range p.config.Disabled.Sinks {
		if _, hasRun := cursors[name]; !hasRun {
			continue
		}
		warning := report.Problem{Subject: "sink", Name: name, Message: "it is disabled, and its cursor keeps old events " +
			"from being deleted; enable it to deliver them, or run `triggerd sink forget " + name + "`"}
		found = append(found, warning)
		if !slices.Contains(c.warnings(), warning) {
			log.Warn(warning.Message, "sink", name)
		}
	}
	c.found.Store(&found)
}

func (c *idleCursors) warnings() []report.Problem {
	if found := c.found.Load(); found != nil {
		return *found
	}
	return nil
}
