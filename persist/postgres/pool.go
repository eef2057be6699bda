package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// PoolOptions configures [OpenPool].
type PoolOptions struct {
	// OnAppend, if set, is called within each append's transaction with the events that are new, in order, at most 1,000
	// at a time. What it writes through tx commits with those events and with the triggers' state, or not at all. Nothing
	// that it writes for a copy of a stored event is committed.
	//
	// It runs before the events are inserted, so that no other append waits for it, and calls may overlap. The events
	// have no cursors yet, and tx does not see their rows. Identify one by its ID.
	//
	// A call may be undone and made again, so it must have no effect outside tx, and must not change an event's bytes.
	// It cannot end tx: Commit and Rollback only return an error. It may use Begin.
	//
	// A panic, an error that wraps [persist.ErrRefused], or one that [MarkRefused] would mark, blames an event. The
	// store finds that event by calling again with fewer, and refuses it as [persist.RefuseEvent] describes. Any other
	// error is taken for an outage, and a [persist.Writer] reports it and tries again.
	OnAppend func(ctx context.Context, tx pgx.Tx, events []persist.Event) error
	// OnAppendTimeout is the deadline of each call of OnAppend. Missing it counts as an outage. The default is 5 seconds.
	OnAppendTimeout time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// OpenPool is [Open] for a program that has a pool of its own. The store takes a connection for one statement or
// transaction at a time, and leaves no setting in it, so a pool of any size will do. It never closes the pool, but does
// close a connection that has reached a standby, or whose hook is past its deadline.
func OpenPool(ctx context.Context, pool *pgxpool.Pool, options PoolOptions) (*Store, error) {
	if pool == nil {
		return nil, fmt.Errorf("open PostgreSQL store: %w: the pool is nil", persist.ErrIncompatible)
	}
	s := &Store{stallLimit: defaultStallLimit, hostPool: pool, mode: queryMode(pool.Config().ConnConfig)}
	if options.OnAppend != nil {
		s.onAppend, s.hooks = options.OnAppend, sqlstore.NewHookRunner(options.OnAppendTimeout, MarkRefused)
	}
	db := s.connector(stdlib.GetPoolConnector(pool), true).open()
	db.SetMaxIdleConns(0) // An idle connection would be kept from the host.
	return s.open(ctx, db, db, nil)
}

// queryMode chooses how the store's own statements are sent on a host's connections. The pool's default may keep named
// statements, and a plan that was kept from when the tables were empty would read them whole once they are not.
func queryMode(config *pgx.ConnConfig) pgx.QueryExecMode {
	mode := config.DefaultQueryExecMode
	caches := mode == pgx.QueryExecModeCacheStatement || mode == pgx.QueryExecModeCacheDescribe
	if caches && config.DescriptionCacheCapacity > 0 {
		return pgx.QueryExecModeCacheDescribe
	}
	return pgx.QueryExecModeExec
}

// checkHostConn makes the checks that a URL's configuration makes when it connects. It asks the server nothing.
func checkHostConn(ctx context.Context, conn *pgx.Conn) error {
	if pgurl.ReadOnly(conn.PgConn()) {
		// The pool would otherwise keep the connection, and so stay on a standby after a failover.
		return errors.Join(pgurl.ErrReadOnly, conn.Close(ctx))
	}
	if encoding := conn.PgConn().ParameterStatus("client_encoding"); encoding != "UTF8" {
		return fmt.Errorf("%w: the pool's client_encoding is %s; set it to UTF8", persist.ErrIncompatible, encoding)
	}
	return nil
}

// withHostConn is [Store.withConn] for a host's pool.
func (s *Store) withHostConn(ctx context.Context, work func(*pgx.Conn) error) error {
	if s.closed.Load() {
		return errors.New("the store is closed")
	}
	lent, err := s.hostPool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer lent.Release() // The pool discards a connection that is closed, busy or within a transaction.
	if err := checkHostConn(ctx, lent.Conn()); err != nil {
		return err
	}
	socket := lent.Conn().PgConn().Conn()
	err = work(lent.Conn())
	if returned := runningHook(err); returned != nil {
		// A pgx.Conn is not safe for concurrent use, but its socket is. Closing that rolls the transaction back and frees
		// its locks. Taking the connection out of the pool lets the pool open another.
		_ = socket.Close() // err says more
		conn := lent.Hijack()
		go func() {
			<-returned
			_ = conn.Close(context.WithoutCancel(ctx)) // It cannot block, as the socket is closed.
		}()
	} else if sqlState(err) == readOnlyTransaction { // A pooler may hide the parameters that checkHostConn goes by.
		_ = lent.Conn().Close(ctx) // err says more
	}
	return err
}
