package totals

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// rowsPerStatement is small, since SQLite takes quadratic time over a statement's parameters.
const rowsPerStatement = 40

// state is the one row of triggerd_totals_state.
type state struct{ version, deletedAt, counted int64 }

// A row is one of triggerd_totals.
type row struct {
	subject Subject
	figure  Figure // negative if this release does not know it
	value   int64
}

func readState(ctx context.Context, q sqlstore.Querier) (s state, err error) {
	err = q.QueryRowContext(ctx, `SELECT version, deleted_at, counted FROM triggerd_totals_state`).
		Scan(&s.version, &s.deletedAt, &s.counted)
	return s, err
}

func readRows(ctx context.Context, q sqlstore.Querier, afterVersion int64) ([]row, error) {
	return sqlstore.Collect(ctx, q, func(rows *sql.Rows, r *row) error {
		var figure string
		err := rows.Scan((*string)(&r.subject.Kind), &r.subject.Name, &figure, &r.value)
		r.figure = Figure(slices.Index(figureNames[:], figure))
		return err
	}, `SELECT kind, name, figure, value FROM triggerd_totals WHERE version > $1`, afterVersion)
}

// nextVersion comes before any change to the totals. Its lock makes versions commit in order, so a reader that asks for
// those after its last misses none.
func nextVersion(ctx context.Context, tx *sql.Tx) (version int64, err error) {
	err = tx.QueryRowContext(ctx,
		`UPDATE triggerd_totals_state SET version = version + 1 RETURNING version`).Scan(&version)
	return version, err
}

func write(ctx context.Context, tx *sql.Tx, all changes, version int64) error {
	var added, replaced []row
	// In the order of the table's key, each of its pages is visited once.
	byName := func(a, b Subject) int { return strings.Compare(a.Name, b.Name) }
	for _, subject := range slices.SortedFunc(maps.Keys(all), byName) {
		c := all[subject]
		for figure, value := range c.values {
			if c.replaces[figure] {
				replaced = append(replaced, row{subject, Figure(figure), value})
			} else if value != 0 {
				added = append(added, row{subject, Figure(figure), value})
			}
		}
	}
	if err := upsert(ctx, tx, added, version, "triggerd_totals.value + excluded.value"); err != nil {
		return err
	}
	return upsert(ctx, tx, replaced, version, "excluded.value")
}

// upsert inserts rows. A row that exists gets the value of the expression instead.
func upsert(ctx context.Context, tx *sql.Tx, rows []row, version int64, expression string) error {
	for some := range slices.Chunk(rows, rowsPerStatement) {
		tuples, args := make([]string, len(some)), []any{version}
		for i, r := range some {
			tuples[i] = fmt.Sprintf("($%d, $%d, $%d, $%d, $1)", len(args)+1, len(args)+2, len(args)+3, len(args)+4)
			args = append(args, string(r.subject.Kind), r.subject.Name, figureNames[r.figure], r.value)
		}
		statement := fmt.Sprintf(`INSERT INTO triggerd_totals (kind, name, figure, value, version) VALUES %s
			ON CONFLICT (kind, name, figure) DO UPDATE SET value = %s, version = excluded.version`,
			strings.Join(tuples, ", "), expression)
		if _, err := sqlstore.ExecIn(ctx, tx)(statement, args...); err != nil {
			return err
		}
	}
	return nil
}

// Forget deletes the totals of subjects, within a transaction.
func Forget(ctx context.Context, tx *sql.Tx, subjects ...Subject) error {
	version, err := nextVersion(ctx, tx)
	if err != nil {
		return err
	}
	exec := sqlstore.ExecIn(ctx, tx)
	var total int64
	for _, subject := range subjects {
		deleted, err := exec(`DELETE FROM triggerd_totals WHERE kind = $1 AND name = $2`, string(subject.Kind), subject.Name)
		if err != nil {
			return err
		}
		total += deleted
	}
	if total > 0 {
		_, err = exec(`UPDATE triggerd_totals_state SET deleted_at = $1`, version)
	}
	return err
}

// Read returns the stored totals of one kind of subject, by name. It needs no daemon.
func Read(ctx context.Context, db *sqlstore.Database, kind Kind) (map[string]Figures, error) {
	if db.Unmigrated {
		return nil, nil
	}
	rows, err := readRows(ctx, db.Reads, 0)
	table := NewTable()
	table.update(slices.DeleteFunc(rows, func(r row) bool { return r.subject.Kind != kind }), true)
	all := make(map[string]Figures, len(table.stored))
	for subject, figures := range table.stored {
		all[subject.Name] = figures
	}
	return all, sqlstore.Describe("read the totals", err)
}
