// Package sqlstore is what the SQLite and PostgreSQL stores have in common: the form of their rows, migrations, and
// every query but the bulk insert. Its SQL runs unchanged on both.
package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// A Database is an open database, with the few things in which its kind differs.
type Database struct {
	// Reads serves queries outside transactions.
	Reads *sql.DB
	// Writes serves transactions. It is nil if the store is read-only, and may be Reads.
	Writes *sql.DB
	// Handlers, if set, serves the transactions of Handle, so that slow ones cannot use up the connections of Writes.
	Handlers *sql.DB
	// Prelude, if set, runs first in every transaction.
	Prelude string
	// AllowIdle, if set, is a statement that lets a transaction pause for %d milliseconds, whatever Prelude said.
	AllowIdle string
	// Time converts a time to the type of the time columns: a time.Time, or microseconds since 1970.
	Time func(time.Time) any
	// JSONElements is a query for the strings in a JSON array, which is the parameter $?.
	JSONElements string
	// Now is an expression for the database's time, in microseconds since 1970.
	Now string
	// Shared is set if several daemons can use the database at once.
	Shared bool
	// Fault classifies an error of the driver.
	Fault func(error) Fault

	// Migrations holds migrations/0001_name.sql and so on, with no gap. A released one never changes.
	Migrations fs.FS
	// LockSchema, if set, holds off other processes' migrations until its transaction ends.
	LockSchema string
	// HasMigrations is a query that says whether the table triggerd_migrations exists.
	HasMigrations string
}

// ErrReadOnly is returned by an attempt to change a store that was opened for reading.
var ErrReadOnly = errors.New("the store is open read-only")

// Transact runs work in one durable transaction, which commits if work returns nil.
func (d *Database) Transact(ctx context.Context, work func(*sql.Tx) error) error {
	return d.transactOn(ctx, d.Writes, work)
}

func (d *Database) transactOn(ctx context.Context, pool *sql.DB, work func(*sql.Tx) error) error {
	if pool == nil {
		return ErrReadOnly
	}
	tx, err := pool.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // no effect after a commit
	if d.Prelude != "" {
		if _, err := tx.ExecContext(ctx, d.Prelude); err != nil {
			return err
		}
	}
	if err := CheckFence(ctx, ExecIn(ctx, tx)); err != nil {
		return err
	}
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Exec runs one statement in a transaction of its own and returns how many rows it changed.
func (d *Database) Exec(ctx context.Context, statement string, args ...any) (changed int64, err error) {
	err = d.Transact(ctx, func(tx *sql.Tx) error {
		changed, err = ExecIn(ctx, tx)(statement, args...)
		return err
	})
	return changed, err
}

// An Exec runs a statement within a transaction, and returns how many rows it changed.
type Exec func(statement string, args ...any) (int64, error)

// ExecIn returns the Exec of a transaction, or of a connection.
func ExecIn(ctx context.Context, tx Conn) Exec {
	return func(statement string, args ...any) (int64, error) {
		result, err := tx.ExecContext(ctx, statement, args...)
		if err != nil {
			return 0, err
		}
		return result.RowsAffected()
	}
}

// Close closes the connections.
func (d *Database) Close() error {
	err := d.Reads.Close()
	for _, pool := range []*sql.DB{d.Writes, d.Handlers} {
		if pool != nil {
			err = errors.Join(err, pool.Close())
		}
	}
	return err
}

// Store implements all of persist.Store but Append and Close. The public stores embed it, so each of its exported
// methods is public API.
type Store struct{ db *Database }

// New returns the store in a database that has been migrated.
func New(db *Database) Store { return Store{db} }

// DatabaseOf returns the database of a store that embeds [Store], or else nil.
func DatabaseOf(store persist.Store) *Database {
	if ours, ok := store.(interface{ database() *Database }); ok {
		return ours.database()
	}
	return nil
}

func (s Store) database() *Database { return s.db }

// Ping reports whether the store can be reached.
func (s Store) Ping(ctx context.Context) error {
	_, err := s.LastCursor(ctx)
	return err
}

// Describe names the action that failed. It returns nil if err is nil.
func Describe(action string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", action, err)
}

// A Querier is a database or a transaction.
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// A Conn is a database, a connection or a transaction.
type Conn interface {
	Querier
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// Collect runs a query and scans each of its rows.
func Collect[T any](ctx context.Context, q Querier, scan func(*sql.Rows, *T) error, query string, args ...any,
) ([]T, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }() // Err reports the same
	var all []T
	for rows.Next() {
		all = append(all, *new(T))
		if err := scan(rows, &all[len(all)-1]); err != nil {
			return nil, err
		}
	}
	return all, rows.Err()
}
