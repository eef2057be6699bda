package control

import (
	"context"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// SinksOf names the sinks that get a trigger's events.
func (c *Catalog) SinksOf(trigger string) []string {
	if t, runs := c.Snapshot().Running.Get(trigger); runs {
		return t.To
	}
	return nil
}

// Skips reports whether a sink skips what it cannot deliver.
func (c *Catalog) Skips(name string) bool {
	return slices.ContainsFunc(c.Snapshot().File.Sinks, func(s config.Sink) bool {
		return s.Name == name && s.Target.OnError == sink.Skip
	})
}

// Progress returns each sink's cursor, and which of the dead letters exist. The cursors are read first, since a sink
// stores an event's dead letter before its cursor passes the event.
func (c *Catalog) Progress(
	ctx context.Context, letters []persist.ID,
) (cursors map[string]persist.Cursor, exist map[persist.ID]bool, err error) {
	if cursors, err = c.store.ListCursors(ctx); err != nil {
		return nil, nil, err
	}
	found, err := c.db.DeadLetterCursors(ctx, letters)
	exist = make(map[persist.ID]bool, len(found))
	for id := range found {
		exist[id] = true
	}
	return cursors, exist, err
}
