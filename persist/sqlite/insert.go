package sqlite

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// rowsPerStatement lists the sizes of the prepared inserts, largest first.
var rowsPerStatement = [...]int{128, 8, 1}

// An inserter adds rows to one table. Its statements live as long as their pool.
type inserter[R any] struct {
	table      sqlstore.Table[R]
	statements [len(rowsPerStatement)]*sql.Stmt
}

func newInserter[R any](ctx context.Context, db *sql.DB, table sqlstore.Table[R]) (*inserter[R], error) {
	in := &inserter[R]{table: table}
	row := "(?" + strings.Repeat(",?", strings.Count(table.Columns, ",")) + ")"
	for i, rows := range rowsPerStatement {
		// OR FAIL spares SQLite a journal for undoing the statement alone: any error undoes the transaction.
		statement, err := db.PrepareContext(ctx, fmt.Sprintf(
			`INSERT OR FAIL INTO %s (%s) VALUES %s ON CONFLICT (id) DO NOTHING`,
			table.Name, table.Columns, row+strings.Repeat(","+row, rows-1)))
		if err != nil {
			return nil, err
		}
		in.statements[i] = statement
	}
	return in, nil
}

// insert adds numbered rows, and zeroes the cursors of those that were stored before.
func (in *inserter[R]) insert(ctx context.Context, tx *sql.Tx, rows []R) error {
	var args arguments
	var added int64
	rest := rows
	for i, size := range rowsPerStatement {
		for ; len(rest) >= size; rest = rest[size:] {
			args = args[:0]
			for j := range size {
				in.table.Encode(&args, &rest[j])
			}
			result, err := tx.StmtContext(ctx, in.statements[i]).ExecContext(ctx, args...)
			if err != nil {
				return err
			}
			n, err := result.RowsAffected()
			if err != nil {
				return err
			}
			added += n
		}
	}
	if added == int64(len(rows)) {
		return nil
	}
	stored, err := sqlstore.Collect(ctx, tx, func(r *sql.Rows, c *persist.Cursor) error { return r.Scan((*int64)(c)) },
		`SELECT cursor FROM `+in.table.Name+` WHERE cursor >= ? ORDER BY cursor`, int64(*in.table.Cursor(&rows[0])))
	sqlstore.ClearSkipped(in.table, rows, stored)
	return err
}

// arguments is a [sqlstore.Encoder] that collects the parameters of a statement.
type arguments []any

func (a *arguments) Integer(v int64)  { *a = append(*a, v) }
func (a *arguments) Text(v string)    { *a = append(*a, v) }
func (a *arguments) Bytes(v []byte)   { *a = append(*a, v) }
func (a *arguments) Binary(v string)  { *a = append(*a, []byte(v)) }
func (a *arguments) Time(v time.Time) { *a = append(*a, v.UnixMicro()) }
