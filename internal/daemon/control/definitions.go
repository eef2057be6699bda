package control

import (
	"context"
	"database/sql"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/totals"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// This file writes stored triggers, and deletes what those that are gone have left.

// writeDefinitions stores a difference in one transaction. require may add conditions to that.
func (c *Catalog) writeDefinitions(ctx context.Context, d Difference, require func(*sqlstore.Script)) error {
	// A new trigger must not inherit the state of an earlier one whose deletion was cut short.
	returning, err := c.deletedAmong(ctx, d.Created)
	if err != nil {
		return err
	}
	return c.db.Write(ctx, func(script *sqlstore.Script) error {
		forget(script, returning)
		require(script)
		sqlstore.PutSettings(script, definitionKind, d.settings...)
		return nil
	})
}

// deletedAmong returns the triggers for which the store still has the row that says they were deleted.
func (c *Catalog) deletedAmong(ctx context.Context, names []string) (deleted []string, _ error) {
	rows := make([][]any, len(names))
	for i, name := range names {
		rows[i] = []any{name}
	}
	for given, args := range sqlstore.Values(rows, definitionKind) {
		found, err := sqlstore.Collect(ctx, c.db.Reads, func(rows *sql.Rows, name *string) error { return rows.Scan(name) },
			`SELECT name FROM triggerd_settings WHERE kind = $1 AND value IS NULL
			AND name IN (SELECT column1 FROM `+given+`)`, args...)
		if err != nil {
			return nil, err
		}
		deleted = append(deleted, found...)
	}
	return deleted, nil
}

// forgetDeleted deletes the state of triggers whose definitions have just been deleted. It must come after the nodes
// have stopped them, since until then they could store more. It spares those that are defined again.
func (c *Catalog) forgetDeleted(ctx context.Context, names ...string) error {
	names = slices.DeleteFunc(slices.Clone(names), c.Snapshot().Knows)
	if len(names) == 0 {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	// Each transaction holds up the appends, so none may be long.
	const perTransaction = 1000
	for some := range slices.Chunk(names, perTransaction) {
		if err := c.writeForget(ctx, some...); err != nil {
			return fmt.Errorf("the trigger is deleted, but not its state and parked messages: %w", err)
		}
	}
	return c.Refresh(ctx)
}

func (c *Catalog) writeForget(ctx context.Context, names ...string) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return c.db.Write(ctx, func(script *sqlstore.Script) error {
		forget(script, names)
		return nil
	})
}

// forget takes its locks in the order that every script must: the totals, the appends, and the settings.
func forget(script *sqlstore.Script, names []string) {
	if len(names) == 0 {
		return
	}
	subjects, lifted := make([]totals.Subject, len(names)), make([]persist.Setting, len(names))
	for i, name := range names {
		subjects[i], lifted[i] = totals.Subject{Kind: totals.Trigger, Name: name}, persist.Setting{Name: name}
	}
	totals.Forget(script, subjects...)
	sqlstore.ForgetTriggers(script, names...)
	sqlstore.PutSettings(script, string(holds.Triggers), lifted...)
}
