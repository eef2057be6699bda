package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/persist"
)

// A State is the row of [Database.StateQuery]: which store this is, and how far it has come.
type State struct {
	// Lineage is empty if the store has none.
	Lineage, Instance string
	Position          Position
}

// StateQuery returns the query for a [State]. Its arguments are SQL: for the column value as text, and for the
// instance. That must change whenever commits can have been lost, and be cheap, as every write asks for it.
func StateQuery(valueAsText, instance string) string {
	return `SELECT coalesce((SELECT ` + valueAsText + ` FROM triggerd_checkpoints WHERE name = '` + lineageName + `'), ''),
		` + instance + `, last_event, last_dead_letter, last_parked, (SELECT last FROM triggerd_revision)
		FROM triggerd_counters`
}

// PrepareState prepares the state's query, for a database in which compiling it costs more than running it.
func (d *Database) PrepareState(ctx context.Context) (err error) {
	if d.stateForReads, err = d.Reads.PrepareContext(ctx, d.StateQuery); err != nil {
		return err
	}
	d.stateForWrites, err = d.Writes.PrepareContext(ctx, d.StateQuery)
	return err
}

// readState reads within tx or, if that is nil, outside any transaction.
func (d *Database) readState(ctx context.Context, tx *sql.Tx) (s State, _ error) {
	var row *sql.Row
	switch prepared := d.stateForWrites != nil; {
	case tx != nil && prepared:
		row = tx.StmtContext(ctx, d.stateForWrites).QueryRowContext(ctx)
	case tx != nil:
		row = tx.QueryRowContext(ctx, d.StateQuery)
	case prepared:
		row = d.stateForReads.QueryRowContext(ctx)
	default:
		row = d.Reads.QueryRowContext(ctx, d.StateQuery)
	}
	p := &s.Position
	err := row.Scan(&s.Lineage, &s.Instance, &p[0], &p[1], &p[2], &p[3])
	return s, d.ExplainMissing(err)
}

// ExplainMissing takes the error of a statement that reads the counters, and says so if the store's tables are gone.
func (d *Database) ExplainMissing(err error) error {
	if errors.Is(err, sql.ErrNoRows) || err != nil && d.Fault(err) == OfMissingTable {
		return fmt.Errorf("%w; restore it, or restart to begin with an empty one: %w", persist.ErrReplaced, err)
	}
	return err
}

// WatchIdentity has Ping fail once another store has taken this one's place. It is for a process that only reads, and
// so has no history.
func (d *Database) WatchIdentity(ctx context.Context) error {
	opened, err := d.identity(ctx)
	d.Unchanged = func(ctx context.Context) error {
		now, err := d.identity(ctx)
		if err == nil && opened != "" && now != opened {
			return errAnotherStore
		}
		return err
	}
	return err
}

var errAnotherStore = fmt.Errorf("%w: the database now holds another", persist.ErrReplaced)

func (d *Database) identity(ctx context.Context) (string, error) {
	state, err := d.readState(ctx, nil)
	if err != nil {
		return "", err
	}
	found, err := decodeLineage(state.Lineage)
	return found.Store, err
}
