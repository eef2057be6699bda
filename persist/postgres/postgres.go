// Package postgres keeps a triggerd store in PostgreSQL, in tables whose names begin with triggerd_. Any number of
// processes may share one.
package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"embed"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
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
	// redelivering is set while batches hold rows that are already stored, which would make an insert fail.
	redelivering atomic.Bool
	// credentials has the user and password from [Store.SetCredentials], if it has been called.
	credentials atomic.Pointer[pgx.ConnConfig]

	// The remaining fields are for a store from [OpenPool].
	hostPool *pgxpool.Pool
	closed   atomic.Bool
	mode     pgx.QueryExecMode // zero leaves it to the connection
	onAppend func(context.Context, pgx.Tx, []persist.Event) error
	hooks    *sqlstore.HookRunner
}

const (
	defaultStallLimit = 10 * time.Second
	// maxIdleTimeout keeps idle_in_transaction_session_timeout within the range that the server accepts.
	maxIdleTimeout = 24 * time.Hour
)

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
	s := &Store{stallLimit: cmp.Or(options.stallLimit, defaultStallLimit)}
	base := stdlib.GetConnector(*config.ConnConfig, stdlib.OptionBeforeConnect(s.applyCredentials))
	connections := s.connector(base, !options.ReadOnly)
	pool := connections.open()
	pool.SetMaxOpenConns(int(config.MaxConns))
	pool.SetMaxIdleConns(int(config.MaxConns))
	pool.SetConnMaxLifetime(config.MaxConnLifetime)
	if options.ReadOnly {
		return s.open(ctx, pool, nil, nil)
	}
	handlers := connections.open() // bounded by the handlers' concurrency
	handlers.SetMaxIdleConns(math.MaxInt32)
	handlers.SetConnMaxIdleTime(time.Minute)
	return s.open(ctx, pool, pool, handlers)
}

// SetCredentials has new connections sign in with the user and password of url, for when those are rotated. The rest of
// url is ignored, and open connections stay. It has no effect on a store from [OpenPool].
func (s *Store) SetCredentials(url string) error {
	config, err := pgurl.ParseForReading(url)
	if err != nil {
		return fmt.Errorf("PostgreSQL store: %w", err)
	}
	s.credentials.Store(config.ConnConfig)
	return nil
}

func (s *Store) applyCredentials(_ context.Context, config *pgx.ConnConfig) error {
	if latest := s.credentials.Load(); latest != nil {
		config.User, config.Password = latest.User, latest.Password
	}
	return nil
}

func (s *Store) connector(base driver.Connector, writes bool) connector {
	return connector{
		Connector: base, writes: writes, borrows: s.hostPool != nil, mode: s.mode,
		begin: "BEGIN; " + prelude(s.stallLimit), timeouts: &s.timeouts,
	}
}

// open takes the pools of a [sqlstore.Database], and closes them if it fails.
func (s *Store) open(ctx context.Context, reads, writes, handlers *sql.DB) (*Store, error) {
	s.db = &sqlstore.Database{
		Reads:        reads,
		Writes:       writes,
		Handlers:     handlers,
		Append:       s.appendThrough,
		SendScript:   s.write,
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

// Close closes the store's own connections, and leaves a pool that was given to [OpenPool] open. It may be called more
// than once.
func (s *Store) Close() error {
	s.closed.Store(true)
	return s.db.Close()
}
