package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	// beginHook makes the server refuse a COMMIT, however a hook sends it: a commit must first run the query of each
	// cursor WITH HOLD, and this one's fails. endHook closes the cursor. The timeout lets the hook pause between
	// statements for as long as it may run.
	beginHook = `SET LOCAL idle_in_transaction_session_timeout = %d;
		DECLARE triggerd_no_commit CURSOR WITH HOLD FOR SELECT current_setting('a hook must not commit');
		SAVEPOINT triggerd_hook`
	// endHook also runs the deferred constraints now, as one may wait for another transaction, and at the commit it would
	// do so under the append lock.
	endHook = `RELEASE triggerd_hook; SET CONSTRAINTS ALL IMMEDIATE; CLOSE triggerd_no_commit`

	// keepCall checks deferred constraints now, since a failure at the commit could not be traced to an event. Rolling
	// the check back defers them again for the next call.
	keepCall = `SAVEPOINT triggerd_check; SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK TO triggerd_check;
		RELEASE triggerd_hook; SAVEPOINT triggerd_hook`
	undoCall = `ROLLBACK TO triggerd_hook`
)

// runHook gives a batch's new events to the host's hook, before the append takes any lock.
func (s *Store) runHook(ctx context.Context, conn *pgx.Conn, batch persist.Batch) error {
	if s.onAppend == nil {
		return nil
	}
	events := sqlstore.NewEvents(batch)
	if len(events) == 0 {
		return nil
	}
	for i := range events {
		events[i].Cursor = 0 // So far it is only a place in the batch.
	}
	idle := s.stallLimit + min(s.hooks.Timeout, maxIdleTimeout)
	// The transaction has begun already. With these two queries, pgx's Tx stands for the hook's part of it.
	tx, err := conn.BeginTx(ctx, pgx.TxOptions{
		BeginQuery: fmt.Sprintf(beginHook, idle.Milliseconds()), CommitQuery: endHook,
	})
	if err != nil {
		return err
	}
	err = s.hooks.Run(ctx, hookCalls{hostTx{tx}, s.onAppend}, events)
	if err == nil {
		return tx.Commit(ctx)
	}
	if runningHook(err) == nil {
		_ = tx.Rollback(ctx) // This makes tx useless to a hook that has kept it. If it fails, the connection is closed.
	}
	return err
}

// runningHook returns nil unless err is from a hook that has not returned. The connection must then not be used until
// the channel is closed.
func runningHook(err error) <-chan struct{} {
	if failure, ok := errors.AsType[*sqlstore.HookError](err); ok {
		return failure.Returned
	}
	return nil
}

// isFromHook reports that an SQL error within err is the hook's, and so says nothing about the store's own statements.
func isFromHook(err error) bool {
	_, failed := errors.AsType[*sqlstore.HookError](err)
	return failed || errors.Is(err, persist.ErrRefused)
}

// hookCalls is a [sqlstore.HookTx].
type hookCalls struct {
	tx       hostTx
	onAppend func(context.Context, pgx.Tx, []persist.Event) error
}

func (h hookCalls) Call(ctx context.Context, events []persist.Event) error {
	err := h.onAppend(ctx, h.tx, events)
	if h.tx.hasEnded() {
		return sqlstore.ErrHookEndedTx
	}
	return err
}

func (h hookCalls) Keep(ctx context.Context) error {
	_, err := h.tx.Exec(ctx, keepCall)
	if sqlState(err) == inFailedTransaction {
		return errors.New("one of its statements failed, and it did not return that error")
	}
	return err
}

func (h hookCalls) Undo(ctx context.Context) error {
	_, err := h.tx.Exec(ctx, undoCall)
	return err
}

// A hostTx is the transaction as a hook gets it.
type hostTx struct{ pgx.Tx }

func (hostTx) Commit(context.Context) error { return sqlstore.ErrHookEndedTx }

func (hostTx) Rollback(context.Context) error { return sqlstore.ErrHookEndedTx }

func (t hostTx) hasEnded() bool { return t.Conn().PgConn().TxStatus() == 'I' }

// checked returns pgx's Tx, which it closes first if a statement such as ROLLBACK has ended the transaction. Each later
// statement would otherwise commit by itself.
func (t hostTx) checked(ctx context.Context) pgx.Tx {
	if t.hasEnded() {
		_ = t.Tx.Rollback(ctx) // It is closed even if this fails.
	}
	return t.Tx
}

func (t hostTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return t.checked(ctx).Exec(ctx, sql, args...)
}

func (t hostTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return t.checked(ctx).Query(ctx, sql, args...)
}

func (t hostTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return t.checked(ctx).QueryRow(ctx, sql, args...)
}

func (t hostTx) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	return t.checked(ctx).SendBatch(ctx, batch)
}

func (t hostTx) CopyFrom(
	ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource,
) (int64, error) {
	return t.checked(ctx).CopyFrom(ctx, table, columns, rows)
}
