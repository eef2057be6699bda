// Package postgres keeps a triggerd store in PostgreSQL, in tables whose names begin with triggerd_. Any number of
// processes may share one.
package postgres

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/triggerd/triggerd/internal/pgurl"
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
	stallLimit time.Duration
	// redelivering is set while batches hold rows that are already stored, which would make COPY fail.
	redelivering atomic.Bool
}

type shared = sqlstore.Store

var _ persist.Store = (*Store)(nil)

//go:embed migrations/*.sql
var migrations embed.FS

// Open connects to the database at url, which is anything that libpq accepts, and creates or migrates the tables in
// the first schema of its search path. ctx bounds the call only. No error shows the password.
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
	pool := stdlib.OpenDB(*config.ConnConfig)
	pool.SetMaxOpenConns(int(config.MaxConns))
	pool.SetMaxIdleConns(int(config.MaxConns))
	pool.SetConnMaxLifetime(config.MaxConnLifetime)

	s := &Store{stallLimit: options.stallLimit}
	if s.stallLimit == 0 {
		s.stallLimit = 10 * time.Second
	}
	s.db = &sqlstore.Database{
		Reads:        pool,
		Prelude:      prelude(s.stallLimit),
		Time:         func(t time.Time) any { return t },
		AllowIdle:    "SET LOCAL idle_in_transaction_session_timeout = %d",
		JSONElements: "SELECT json_array_elements_text(CAST(CAST($? AS text) AS json))",
		Now:          "CAST(extract(epoch FROM clock_timestamp()) * 1000000 AS bigint)",
		Shared:       true,
		Fault:        faultOf,
		Migrations:   migrations,
		// A migration may take long, and others wait it out. The key spells "triggerd".
		LockSchema: `SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock(8390884948581904996)`,
		// Unlike to_regclass, this sees a table that was committed while the transaction waited for the lock.
		HasMigrations: `SELECT EXISTS (SELECT FROM pg_catalog.pg_tables
			WHERE tablename = 'triggerd_migrations' AND schemaname = ANY (current_schemas(false)))`,
	}
	if !options.ReadOnly {
		s.db.Writes, s.db.Handlers = pool, stdlib.OpenDB(*config.ConnConfig) // bounded by the handlers' concurrency
		s.db.Handlers.SetMaxIdleConns(math.MaxInt32)
		s.db.Handlers.SetConnMaxIdleTime(time.Minute)
	}
	s.shared = sqlstore.New(s.db)

	if err := s.db.Migrate(ctx); err != nil {
		_ = s.Close() // err says more
		if code := sqlState(err); code == duplicateTable || code == undefinedColumn {
			err = fmt.Errorf("%w: another program's table has one of triggerd's names: %w", persist.ErrIncompatible, err)
		}
		return nil, fmt.Errorf("open PostgreSQL store: %w", err)
	}
	return s, nil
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
	dataExceptionClass = "22"
	uniqueViolation    = "23505"
	checkViolation     = "23514"
	undefinedColumn    = "42703"
	duplicateTable     = "42P07"
	lockNotAvailable   = "55P03"
)

// sqlState returns the code of an error that the server sent, or "".
func sqlState(err error) string {
	if cause, ok := errors.AsType[*pgconn.PgError](err); ok {
		return cause.Code
	}
	return ""
}
