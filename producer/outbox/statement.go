package outbox

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/conn/pgpool"
)

// transact sends the statements that queue adds, as one transaction and in one round trip. So it holds no lock while
// this process is frozen.
//
// The transaction states its level. If the database's default is SERIALIZABLE, a read at that level can have
// PostgreSQL abort the application's own transactions.
func (s *source) transact(ctx context.Context, queue func(*pgx.Batch)) error {
	waiting, cancel := s.bounded(ctx)
	defer cancel()
	batch := new(pgx.Batch)
	batch.Queue("BEGIN ISOLATION LEVEL READ COMMITTED")
	queue(batch)
	batch.Queue("COMMIT")
	return s.client.Use(waiting, func(conn *pgx.Conn) error {
		// The wait for a connection is not taken from the statements' time, as their timeout is blamed on rows.
		ctx, cancel := s.bounded(ctx)
		defer cancel()
		err := conn.SendBatch(ctx, batch).Close()
		if err != nil && conn.PgConn().TxStatus() != 'I' {
			_, _ = conn.Exec(ctx, "ROLLBACK") // if this fails the connection is discarded, to the same effect
		}
		return err
	})
}

// scan runs a query for one row.
func (s *source) scan(ctx context.Context, query string, args []any, into ...any) error {
	return s.transact(ctx, func(batch *pgx.Batch) {
		batch.Queue(query, args...).QueryRow(func(row pgx.Row) error { return row.Scan(into...) })
	})
}

// mayBlameRows reports whether a statement may have failed because of some of its rows, or their number. Only its
// success without those rows can prove that.
func mayBlameRows(ctx context.Context, err error) bool {
	if err == nil || ctx.Err() != nil {
		return false
	}
	if _, unreadable := errors.AsType[pgx.ScanArgError](err); unreadable {
		return true
	}
	if _, unreachable := errors.AsType[*pgpool.AcquireError](err); unreachable {
		return false
	}
	cause, refused := errors.AsType[*pgconn.PgError](err)
	return refused && cause.SeverityUnlocalized == "ERROR" || pgconn.Timeout(err)
}
