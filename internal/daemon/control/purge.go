package control

import (
	"context"

	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// deletedTriggers selects the names of the triggers that were deleted up to revision $1, and have left nothing behind.
// While one has state or parked messages its row stays, which is how a new trigger of its name knows to delete them.
const deletedTriggers = `SELECT name FROM triggerd_settings AS deleted
	WHERE kind = '` + definitionKind + `' AND value IS NULL AND revision <= $1
	AND NOT EXISTS (SELECT 1 FROM triggerd_states WHERE trigger_name = deleted.name)
	AND NOT EXISTS (SELECT 1 FROM triggerd_parked WHERE trigger_name = deleted.name)`

// purgeProgress is how far PurgeDeleted has come.
type purgeProgress struct {
	// Every live node had applied ready at the last call. The deletions up to done have been purged.
	ready, done persist.Revision
}

// PurgeDeleted removes the rows that say that a trigger was deleted, once every live node has read them. It takes those
// that were ready at the last call, which leaves a deletion the time to finish. Calls must not overlap.
func (c *Catalog) PurgeDeleted(ctx context.Context) error {
	s := c.Snapshot()
	applied := s.Revision
	for i := range s.View.Nodes {
		applied = min(applied, s.View.Nodes[i].Applied)
	}
	through := min(c.purge.ready, applied)
	c.purge.ready = applied
	if min(s.lastDeletion, through) <= c.purge.done {
		return nil
	}
	err := c.db.Write(ctx, func(script *sqlstore.Script) error {
		purge(script, through, applied)
		return nil
	})
	if err == nil {
		c.purge.done = through
	}
	return sqlstore.Describe("purge deleted triggers", err)
}

func purge(script *sqlstore.Script, definitionsThrough, holdsThrough persist.Revision) {
	script.Add(`UPDATE triggerd_purged SET revision = CASE WHEN revision < $1 THEN $1 ELSE revision END`,
		int64(holdsThrough))
	script.Add(`DELETE FROM triggerd_settings WHERE kind = $2 AND value IS NULL AND revision <= $3
		AND name IN (`+deletedTriggers+`)`, int64(definitionsThrough), string(holds.Triggers), int64(holdsThrough))
	// The row's own value is tested again, in case a trigger of that name is being created just now.
	script.Add(`DELETE FROM triggerd_settings WHERE kind = $2 AND value IS NULL AND revision <= $1
		AND name IN (`+deletedTriggers+`)`, int64(definitionsThrough), definitionKind)
}

// lastPurged returns the revision up to which the rows of deletions may be gone.
func (c *Catalog) lastPurged(ctx context.Context) (purged persist.Revision, err error) {
	err = c.db.Reads.QueryRowContext(ctx, `SELECT revision FROM triggerd_purged`).Scan((*int64)(&purged))
	return purged, sqlstore.Describe("read settings", err)
}
