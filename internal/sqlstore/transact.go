package sqlstore

import (
	"context"
	"database/sql"
	"errors"
)

// ErrReadOnly is returned by an attempt to change a store that was opened for reading.
var ErrReadOnly = errors.New("the store is open read-only")

// A FileChecker keeps a commit from counting as durable when the database's files would not keep it.
type FileChecker interface {
	// Transact runs a transaction between two checks of the files.
	Transact(ctx context.Context, transaction func() error) error
	// BeforeCommit is called last within that transaction.
	BeforeCommit(context.Context, *sql.Tx) error
}

// Transact runs work in one durable transaction, which commits if work returns nil. Its locks are held while the client
// works, so on a database that is shared, use [Database.Write] wherever that will do.
//
// If the server's timeout cancels a statement, work is run again under ctx's deadline alone, since every later try
// would be cancelled too.
func (d *Database) Transact(ctx context.Context, work func(*sql.Tx) error) error {
	err := d.transactOn(ctx, d.Writes, work)
	if err == nil || d.LiftTimeout == "" || ctx.Err() != nil || d.Fault(err) != OfTimeout {
		return err
	}
	return d.transactOn(ctx, d.Writes, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, d.LiftTimeout); err != nil {
			return err
		}
		return work(tx)
	})
}

// transactOn runs work once the store has been compared with the history, and the fence has been passed.
func (d *Database) transactOn(ctx context.Context, pool *sql.DB, work func(*sql.Tx) error) error {
	return d.WithHistory(ctx, func() error {
		return d.transactOnce(ctx, pool, func(tx *sql.Tx) error {
			if d.History != nil {
				if _, err := d.checkedState(ctx, tx); err != nil {
					return err
				}
			}
			var checks Script
			if err := d.AdmitWrite(ctx, &checks); err != nil {
				return err
			}
			if err := checks.RunIn(ctx, tx); err != nil {
				return err
			}
			return work(tx)
		})
	})
}

func (d *Database) transactOnce(ctx context.Context, pool *sql.DB, work func(*sql.Tx) error) error {
	switch {
	case pool == nil:
		return ErrReadOnly
	case d.Files == nil:
		return d.commit(ctx, pool, work)
	}
	return d.Files.Transact(ctx, func() error { return d.commit(ctx, pool, work) })
}

func (d *Database) commit(ctx context.Context, pool *sql.DB, work func(*sql.Tx) error) error {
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
	if err := work(tx); err != nil {
		return err
	}
	if d.Files != nil {
		if err := d.Files.BeforeCommit(ctx, tx); err != nil {
			return err
		}
	}
	return tx.Commit()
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
