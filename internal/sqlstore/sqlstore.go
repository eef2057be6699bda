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

// A Database is an open database, with the few things in which its kind differs. Its fields do not change once the
// store is open, which lets [Database.Fenced] copy it.
type Database struct {
	// Reads serves queries outside transactions.
	Reads *sql.DB
	// Writes serves transactions. It is nil if the store is read-only, and may be Reads.
	Writes *sql.DB
	// Handlers, if set, serves the transactions of Handle, so that slow ones cannot use up the connections of Writes.
	Handlers *sql.DB
	// Append is the store's own bulk insert. It must write through db, which is this database or a fenced copy of it.
	Append func(ctx context.Context, db *Database, batch persist.Batch) error
	// SendScript, if set, is the store's own [Database.Write]. It must likewise write through db.
	SendScript func(ctx context.Context, db *Database, build func(*Script) error) error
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
	// LiftTimeout, if set, is a statement that frees a transaction from the server's limit on the time of a statement.
	LiftTimeout string
	// Files, if set, checks the files of a database that has no server to do so.
	Files FileChecker
	// Unchanged, if set, says why the store at the address is no longer the one that is open. Ping calls it.
	Unchanged func(context.Context) error

	// StateQuery comes from [StateQuery].
	StateQuery                    string
	stateForReads, stateForWrites *sql.Stmt // nil unless [Database.PrepareState] has been called
	// Origin names the copy of the store. Unlike the instance, it stays the same when only the server restarts.
	Origin func(context.Context, *sql.Tx) (string, error)
	// History is nil unless [Database.OpenHistory] has been called.
	History *History
	// Warning, if set, is something about the database that is probably a mistake.
	Warning string

	// Migrations holds migrations/0001_name.sql and so on, with no gap. A released one never changes.
	Migrations fs.FS
	// Format is the number of migrations that the database has had. One that is read-only may lack the later ones.
	Format int
	// LockSchema, if set, holds off other processes' migrations until its transaction ends.
	LockSchema string
	// HasMigrations is a query that says whether the table triggerd_migrations exists.
	HasMigrations string
	// OnCreate, if set, is a statement that ends the transaction which creates a store.
	OnCreate string

	watcher *Watcher // nil without a history
	fence   Fence    // nil except in the copies that [Database.Fenced] makes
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
	_, err := s.db.checkedPosition(ctx)
	return err
}

// checkedPosition returns the position, unless another store has taken this one's place.
func (d *Database) checkedPosition(ctx context.Context) (Position, error) {
	if d.Unchanged != nil {
		if err := d.Unchanged(ctx); err != nil {
			return Position{}, err
		}
	}
	at, err := d.position(ctx)
	return at, Describe("reach the store", err)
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
