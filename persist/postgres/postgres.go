// Package postgres keeps a triggerd store in PostgreSQL, in tables whose names begin with triggerd_. Any number of
// processes may share one.
package postgres

import (
	"cmp"
	"context"
	"embed"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// Options configures [Open].
type Options struct {
	// ReadOnly opens an existing store and changes nothing. A database that holds none gives an error that wraps
	// [io/fs.ErrNotExist].
	ReadOnly bool

	// stallLimit is how long a silent client may hold a lock. Tests shorten it.
	stallLimit time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Store implements [persist.Store]. A commit waits for the disk even where synchronous_commit is off by default.
type Store struct {
	shared
	db         *sqlstore.Database
	schema     string
	stallLimit time.Duration
	timeouts   timeouts
	// redelivering is set while batches hold rows that are already stored, which would make COPY fail.
	redelivering atomic.Bool
}

type shared = sqlstore.Store

var _ interface {
	persist.Store
	persist.RollbackCounter
} = (*Store)(nil)

//go:embed migrations/*.sql
var migrations embed.FS

// Open connects to the database at url, which is anything that libpq accepts, and creates or migrates the tables in
// the first schema of its search path. A store in a later schema is used instead if it may have been used with that
// path before. ctx bounds the call only. No error shows the password.
//
// If url is malformed, or the tables are from a newer release or not triggerd's, the error wraps
// [persist.ErrIncompatible].
func Open(ctx context.Context, url string, options Options) (*Store, error) {
	parse := pgurl.Parse
	if options.ReadOnly {
		parse = pgurl.ParseForReading
	}
	config, err := parse(url)
	if err != nil {
		return nil, fmt.Errorf("open PostgreSQL store: %w: %w", persist.ErrIncompatible, err)
	}
	s := &Store{stallLimit: cmp.Or(options.stallLimit, 10*time.Second)}
	connections := connector{
		Connector: stdlib.GetConnector(*config.ConnConfig), writes: !options.ReadOnly,
		begin: "BEGIN; " + prelude(s.stallLimit), timeouts: &s.timeouts,
	}
	pool := connections.open()
	pool.SetMaxOpenConns(int(config.MaxConns))
	pool.SetMaxIdleConns(int(config.MaxConns))
	pool.SetConnMaxLifetime(config.MaxConnLifetime)

	s.db = &sqlstore.Database{
		Reads:        pool,
		Append:       s.appendThrough,
		Prelude:      prelude(s.stallLimit),
		Time:         func(t time.Time) any { return t },
		AllowIdle:    "SET LOCAL idle_in_transaction_session_timeout = %d",
		JSONElements: "SELECT json_array_elements_text(CAST(CAST($? AS text) AS json))",
		Now:          "CAST(extract(epoch FROM clock_timestamp()) * 1000000 AS bigint)",
		Shared:       true,
		Fault:        faultOf,
		LiftTimeout:  liftTimeout,
		StateQuery:   sqlstore.StateQuery("convert_from(value, 'UTF8')", instance),
		Origin:       s.origin,
		Migrations:   migrations,
		OnCreate:     recordCreation,
		// A migration may take long, and others wait it out. The key spells "triggerd".
		LockSchema: `SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(8390884948581904996)`,
	}
	if !options.ReadOnly {
		s.db.Writes, s.db.Handlers = pool, connections.open() // bounded by the handlers' concurrency
		s.db.Handlers.SetMaxIdleConns(math.MaxInt32)
		s.db.Handlers.SetConnMaxIdleTime(time.Minute)
	}
	s.shared = sqlstore.New(s.db)

	if err := s.prepare(ctx); err != nil {
		_ = s.Close() // err says more
		if code := sqlState(err); code == duplicateTable || code == undefinedColumn {
			err = fmt.Errorf("%w: another program's table has one of triggerd's names: %w", persist.ErrIncompatible, err)
		}
		return nil, fmt.Errorf("open PostgreSQL store: %w", err)
	}
	return s, nil
}

// prepare finds the tables, and creates or migrates them.
func (s *Store) prepare(ctx context.Context) (err error) {
	if s.schema, s.db.Warning, err = chooseSchema(ctx, s.db.Reads); err != nil {
		return err
	}
	s.db.HasMigrations = hasMigrations(s.schema)
	if err := s.db.Migrate(ctx); err != nil {
		return err
	}
	if s.db.Writes == nil {
		return s.db.WatchIdentity(ctx)
	}
	if err := s.db.OpenHistory(ctx, sqlstore.Memory{}); err != nil {
		return err
	}
	_, err = s.db.Exec(ctx, recordPath)
	return err
}

// prelude opens every transaction that writes. Its settings end with the transaction, so they hold behind a pooler and
// whatever the server's defaults. A synchronous_commit other than off is the operator's choice, and stays.
func prelude(stallLimit time.Duration) string {
	return fmt.Sprintf(`SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = %d;
		SET LOCAL lock_timeout = %d;
		SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'`,
		stallLimit.Milliseconds(), stallLimit.Milliseconds()/2)
}

// Close closes the connections. It may be called more than once.
func (s *Store) Close() error { return s.db.Close() }

// The SQLSTATE codes that steer the store.
const (
	dataExceptionClass    = "22"
	uniqueViolation       = "23505"
	checkViolation        = "23514"
	insufficientPrivilege = "42501"
	undefinedColumn       = "42703"
	undefinedTable        = "42P01"
	duplicateTable        = "42P07"
	limitExceeded         = "54000"
	lockNotAvailable      = "55P03"
	queryCanceled         = "57014"
)

// sqlState returns the code of an error that the server sent, or "".
func sqlState(err error) string {
	if cause, ok := errors.AsType[*pgconn.PgError](err); ok {
		return cause.Code
	}
	return ""
}
