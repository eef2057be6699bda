package postgres

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// write is [sqlstore.Database.SendScript]. If the server's timeout cancels the script, it is run again under ctx's
// deadline alone, since every later try would be cancelled too.
func (s *Store) write(ctx context.Context, db *sqlstore.Database, build func(*sqlstore.Script) error) error {
	try := func(lifted bool) error {
		return db.WithHistory(ctx, func() error {
			return s.withConn(ctx, func(conn *pgx.Conn) error {
				return s.transact(ctx, db, conn, lifted, func(script *sqlstore.Script) error {
					if err := build(script); err != nil {
						return err
					}
					sender := scriptSender{conn: conn.PgConn()}
					if err := sender.bind(ctx, script.Steps...); err != nil {
						return err
					}
					return sender.commit(ctx)
				})
			})
		})
	}
	if err := try(false); !isTimeout(ctx, err) {
		return err
	}
	return try(true)
}

// withConn lends work a connection. The pool discards one that comes back broken or within a transaction.
func (s *Store) withConn(ctx context.Context, work func(*pgx.Conn) error) error {
	if s.hostPool != nil {
		return s.withHostConn(ctx, work)
	}
	lent, err := s.db.Writes.Conn(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = lent.Close() }() // only returns it to the pool
	return lent.Raw(func(raw any) error { return work(raw.(*conn).pgx()) })
}

// transact begins a transaction, and gives work a script that holds the checks of db's fence. work must send the script
// and commit. lifted frees the transaction from the server's limit on the time of a statement.
func (s *Store) transact(
	ctx context.Context, db *sqlstore.Database, conn *pgx.Conn, lifted bool, work func(*sqlstore.Script) error,
) (err error) {
	defer func() {
		if err != nil && runningHook(err) == nil {
			_, _ = conn.Exec(ctx, "ROLLBACK") // if this fails the connection is discarded, to the same effect
		}
	}()
	if err := s.begin(ctx, conn, lifted); err != nil {
		return err
	}
	var script sqlstore.Script
	if err := db.AdmitWrite(ctx, &script); err != nil {
		return err
	}
	return work(&script)
}

// begin starts a transaction and compares the store with the history, in one round trip. It locks no row.
func (s *Store) begin(ctx context.Context, conn *pgx.Conn, lifted bool) error {
	seen := s.db.History.Memory().Seen
	results, err := conn.PgConn().Exec(ctx, "BEGIN; "+s.db.Prelude+liftIf(lifted)+"; "+s.db.StateQuery).ReadAll()
	if err != nil {
		return s.db.ExplainMissing(err)
	}
	states := results[len(results)-1].Rows
	if len(states) != 1 {
		return s.db.ExplainMissing(sql.ErrNoRows)
	}
	state := sqlstore.State{Lineage: string(states[0][0]), Instance: string(states[0][1])}
	if err := parseNumbers(states[0][2:], state.Position[:]); err != nil {
		return err
	}
	return s.db.History.Compare(state, seen)
}

// evictStalled ends the session of a node of an earlier release that has frozen while it holds the append lock. The
// server ends one that is silent between statements, but has no timeout for a client that stops in the middle of one.
func (s *Store) evictStalled(ctx context.Context, conn *pgx.Conn) error {
	_, err := conn.Exec(ctx, fmt.Sprintf(`
		SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE datname = current_database() AND state = 'active' AND wait_event_type = 'Client'
			AND state_change < clock_timestamp() - interval '%d milliseconds'
			AND pid IN (SELECT pid FROM pg_locks
				WHERE relation = 'triggerd_counters'::regclass AND mode = 'RowExclusiveLock' AND granted)`,
		s.stallLimit.Milliseconds()))
	return err
}
