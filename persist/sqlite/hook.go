package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"modernc.org/sqlite"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A hook is a host's [Options.OnAppend].
type hook struct {
	onAppend func(context.Context, *sql.Tx, []persist.Event) error
	runner   *sqlstore.HookRunner
	// running is set while the host has the transaction, and vetoed once it has tried to commit that.
	running, vetoed atomic.Bool
}

// vetoCommits has SQLite turn any commit on the writer's connection into a rollback while the hook runs. A *sql.Tx
// cannot be wrapped, so nothing else could keep a hook from committing a part of its work.
func (h *hook) vetoCommits(conn driver.Conn) error {
	hooks, ok := conn.(sqlite.HookRegisterer)
	if !ok {
		return errors.New("this version of modernc.org/sqlite has no commit hooks")
	}
	hooks.RegisterCommitHook(func() int32 {
		if !h.running.Load() {
			return 0
		}
		h.vetoed.Store(true)
		return 1
	})
	return nil
}

// run gives a batch's new events to the hook, last in the append's transaction. h may be nil.
func (h *hook) run(ctx context.Context, tx *sql.Tx, batch persist.Batch) error {
	if h == nil {
		return nil
	}
	events := sqlstore.NewEvents(batch)
	if len(events) == 0 {
		return nil
	}
	if _, err := tx.ExecContext(ctx, `SAVEPOINT triggerd_hook`); err != nil {
		return err
	}
	h.vetoed.Store(false)
	h.running.Store(true)
	defer h.running.Store(false)
	err := h.runner.Run(ctx, hookCalls{h, tx}, events)
	if err != nil {
		_ = tx.Rollback() // This must come before the veto ends, since a hook that is late may still be running.
	}
	return err
}

// hookCalls is a [sqlstore.HookTx].
type hookCalls struct {
	hook *hook
	tx   *sql.Tx
}

func (c hookCalls) Call(ctx context.Context, events []persist.Event) error {
	err := c.hook.onAppend(ctx, c.tx, events)
	if c.hook.vetoed.Load() {
		return sqlstore.ErrHookEndedTx
	}
	return err
}

func (c hookCalls) Keep(ctx context.Context) error {
	return c.useSavepoint(ctx, `RELEASE triggerd_hook; SAVEPOINT triggerd_hook`)
}

func (c hookCalls) Undo(ctx context.Context) error {
	return c.useSavepoint(ctx, `ROLLBACK TO triggerd_hook`)
}

func (c hookCalls) useSavepoint(ctx context.Context, statement string) error {
	_, err := c.tx.ExecContext(ctx, statement)
	if err == nil || ctx.Err() != nil {
		return err
	}
	if errors.Is(err, sql.ErrTxDone) || strings.Contains(err.Error(), "no such savepoint") {
		return fmt.Errorf("%w: %w", sqlstore.ErrHookEndedTx, err)
	}
	return err
}
