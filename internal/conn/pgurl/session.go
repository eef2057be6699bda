package pgurl

import (
	"context"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// ErrReadOnly refuses a server that takes no writes.
var ErrReadOnly = errors.New("the server is a standby, or is set to be read-only")

// requireWritable keeps connections off a server that takes no writes. During a failover a name can point to one for a
// moment, and a connection that stayed there would fail for as long as it lived.
func requireWritable(config *pgxpool.Config) {
	conn := config.ConnConfig
	if conn.ValidateConnect == nil { // or else target_session_attrs has chosen
		conn.ValidateConnect = validateWritable
	}
	keep := conn.OnPgError
	conn.OnPgError = func(c *pgconn.PgConn, err *pgconn.PgError) bool {
		const readOnlyTransaction = "25006"
		return err.Code != readOnlyTransaction && keep(c, err)
	}
	config.PrepareConn = func(_ context.Context, c *pgx.Conn) (bool, error) { return !ReadOnly(c.PgConn()), nil }
}

// validateWritable asks the server, since a pooler may not pass on the parameters that [ReadOnly] goes by.
func validateWritable(ctx context.Context, conn *pgconn.PgConn) error {
	readOnly, err := Show(ctx, conn, "transaction_read_only")
	if err == nil && readOnly == "on" {
		return ErrReadOnly
	}
	return err
}

// ReadOnly reports that a connection's server has said that it takes no writes, as one does that is fenced off while
// the connection is open. It asks nothing.
func ReadOnly(conn *pgconn.PgConn) bool {
	return conn.ParameterStatus("default_transaction_read_only") == "on" || conn.ParameterStatus("in_hot_standby") == "on"
}

// Show returns a setting of the session.
func Show(ctx context.Context, conn *pgconn.PgConn, setting string) (string, error) {
	return ask(ctx, conn, "SHOW "+setting)
}

// Pooled reports whether a connection goes through a pooler such as PgBouncer. Its session may then be another
// client's at any moment between transactions, so nothing may be left in it: no lock, no setting and no LISTEN.
//
// A pooler gives each client a process ID of its own making, which differs from that of the server's process.
func Pooled(ctx context.Context, conn *pgconn.PgConn) (bool, error) {
	pid, err := ask(ctx, conn, "SELECT pg_catalog.pg_backend_pid()")
	return pid != strconv.FormatUint(uint64(conn.PID()), 10), err
}

func ask(ctx context.Context, conn *pgconn.PgConn, query string) (string, error) {
	results, err := conn.Exec(ctx, query).ReadAll()
	if err != nil {
		return "", err
	}
	if len(results) != 1 || len(results[0].Rows) != 1 || len(results[0].Rows[0]) != 1 {
		return "", errors.New("the server gave no value for " + query)
	}
	return string(results[0].Rows[0][0]), nil
}
