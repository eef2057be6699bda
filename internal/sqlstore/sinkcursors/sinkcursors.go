// Package sinkcursors gives a new sink its place among the stored events. A dispatcher does so for the sinks that it
// runs. A node of the daemon does so for all the configured sinks, since it may store events for one that another node
// has yet to start.
package sinkcursors

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/triggerd/triggerd/persist"
)

// A Store is the part of [persist.Store] that Register uses.
type Store interface {
	LastCursor(ctx context.Context) (persist.Cursor, error)
	ListCursors(ctx context.Context) (map[string]persist.Cursor, error)
	SaveCursor(ctx context.Context, reader string, at persist.Cursor) error
}

// Register saves a cursor for each sink that has none. skipsHistory has the sinks by name, and says whether each starts
// after the last stored event or before the first. Register returns the cursors of all readers, old and new.
func Register(ctx context.Context, store Store, skipsHistory map[string]bool) (map[string]persist.Cursor, error) {
	// The last cursor must be read before the list. Otherwise another process could register the same sink in between
	// and store an event for it, and the cursor saved here would be past that event.
	last, err := store.LastCursor(ctx)
	if err != nil {
		return nil, err
	}
	known, err := store.ListCursors(ctx)
	if err != nil {
		return nil, err
	}
	cursors := make(map[string]persist.Cursor, len(known)+len(skipsHistory))
	maps.Copy(cursors, known)
	for _, name := range slices.Sorted(maps.Keys(skipsHistory)) {
		if _, registered := known[name]; registered {
			continue
		}
		var start persist.Cursor
		if skipsHistory[name] {
			start = last
		}
		if err := store.SaveCursor(ctx, name, start); err != nil {
			return nil, fmt.Errorf("sink %q: %w", name, err)
		}
		cursors[name] = start
	}
	return cursors, nil
}
