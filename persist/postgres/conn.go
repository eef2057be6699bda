package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
)

// A connector makes the store's connections.
type connector struct {
	driver.Connector
	writes bool
	// borrows is set if the connections come from a host's pool, and go back to it when they are closed.
	borrows bool
	// mode, unless it is zero, replaces the connections' own way of sending a statement.
	mode pgx.QueryExecMode
	// begin starts the transaction of a lone statement, as [conn] describes.
	begin    string
	timeouts *timeouts
}

func (c connector) open() *sql.DB { return sql.OpenDB(c) }

// Connect implements [driver.Connector].
func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	opened, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	made := &conn{Conn: opened.(*stdlib.Conn), connector: c}
	if c.borrows {
		err = checkHostConn(ctx, made.pgx())
	}
	if err == nil {
		made.session, err = sessionOf(ctx, made.pgx().PgConn())
	}
	if err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	return made, nil
}

// A session is what the store has to know about a connection's server.
type session struct{ pooled, stricterDefault bool }

// sessionOf asks the server once for each connection. One from a host's pool is borrowed anew for every statement.
func sessionOf(ctx context.Context, conn *pgconn.PgConn) (session, error) {
	const key = "triggerd/session"
	if known, ok := conn.CustomData()[key].(session); ok {
		return known, nil
	}
	isolation, err := pgurl.Show(ctx, conn, "default_transaction_isolation")
	if err != nil {
		return session{}, err
	}
	pooled, err := pgurl.Pooled(ctx, conn)
	if err != nil {
		return session{}, err
	}
	found := session{pooled: pooled, stricterDefault: isolation != "read committed"}
	conn.CustomData()[key] = found
	return found, nil
}

// withMode puts a mode that is not zero before a statement's arguments, which is where pgx looks for it.
func withMode(mode pgx.QueryExecMode, args []any) []any {
	if mode == 0 {
		return args
	}
	return append([]any{mode}, args...)
}

// arguments is withMode for database/sql.
func (c connector) arguments(args []driver.NamedValue) []driver.NamedValue {
	if c.mode == 0 {
		return args
	}
	return append([]driver.NamedValue{{Value: c.mode}}, args...)
}

// A conn keeps the server's defaults from breaking a lone statement, which is one outside any transaction.
//
// Such a statement gets a transaction of its own if the default isolation level is stricter than READ COMMITTED, since
// it could then fail, or make an application's transaction fail. So does one that statement_timeout has cancelled.
// Changing the session's settings would save two round trips, but behind a pooler it would change other clients' too.
type conn struct {
	*stdlib.Conn
	connector
	session
}

func (c *conn) pgx() *pgx.Conn { return c.Conn.Conn() }

// Pooled implements the interface that package cluster looks for.
func (c *conn) Pooled() bool { return c.pooled }

// ResetSession implements [driver.SessionResetter].
func (c *conn) ResetSession(ctx context.Context) error {
	if c.writes && pgurl.ReadOnly(c.pgx().PgConn()) {
		return driver.ErrBadConn
	}
	return c.Conn.ResetSession(ctx)
}

// ExecContext implements [driver.ExecerContext].
func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	var result driver.Result
	end, err := c.start(ctx, query, func() (err error) {
		result, err = c.Conn.ExecContext(ctx, query, c.arguments(args))
		return err
	})
	if end != nil {
		err = end(nil)
	}
	return result, err
}

// QueryContext implements [driver.QueryerContext].
func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	var rows driver.Rows
	end, err := c.start(ctx, query, func() (err error) {
		rows, err = c.Conn.QueryContext(ctx, query, c.arguments(args))
		return err
	})
	if end == nil {
		return rows, err
	}
	return &loneRows{Rows: rows, end: end}, nil
}

// start runs a statement. If it is a lone one and has not failed, end must be called with how its reading went.
func (c *conn) start(ctx context.Context, query string, run func() error) (end func(error) error, err error) {
	if c.pgx().PgConn().TxStatus() != 'I' {
		return nil, run()
	}
	lifted := c.timeouts.cancelled(query)
	explicit := lifted || c.stricterDefault
	end = func(err error) error {
		c.timeouts.note(ctx, query, err)
		if !explicit {
			return err
		}
		if err != nil {
			_, _ = c.pgx().Exec(ctx, "ROLLBACK") // if this fails the connection is discarded, to the same effect
			return err
		}
		_, err = c.pgx().Exec(ctx, "COMMIT")
		return err
	}
	if explicit {
		_, err = c.Conn.ExecContext(ctx, c.begin+liftIf(lifted), nil)
	}
	if err == nil {
		err = run()
	}
	if err == nil {
		return end, nil
	}
	err = end(err)
	if !lifted && isTimeout(ctx, err) {
		return c.start(ctx, query, run)
	}
	return nil, err
}

// loneRows ends its statement's transaction when it is closed.
type loneRows struct {
	driver.Rows
	end func(error) error
	err error
}

func (r *loneRows) Next(into []driver.Value) error {
	err := r.Rows.Next(into)
	if !errors.Is(err, io.EOF) {
		r.err = err
	}
	return err
}

func (r *loneRows) Close() error {
	err := r.Rows.Close()
	return r.end(errors.Join(r.err, err))
}
