package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// Append stores a batch in one transaction, as [persist.Appender] describes. Only one append runs at a time, among
// all processes.
func (s *Store) Append(ctx context.Context, batch persist.Batch) error {
	return s.appendThrough(ctx, s.db, batch)
}

// appendThrough writes through db, which is s.db or a fenced copy of it.
func (s *Store) appendThrough(ctx context.Context, db *sqlstore.Database, batch persist.Batch) error {
	if db.Writes == nil {
		return sqlstore.ErrReadOnly
	}
	if err := sqlstore.Check(batch); err != nil {
		return err
	}
	err := db.WithHistory(ctx, func() error {
		return s.withConn(ctx, func(conn *pgx.Conn) error { return s.append(ctx, db, conn, batch) })
	})
	s.timeouts.note(ctx, sizeOf(batch), err)
	code := sqlState(err)
	blamesRow := code == checkViolation || code == limitExceeded || strings.HasPrefix(code, dataExceptionClass)
	if blamesRow && !isFromHook(err) {
		return fmt.Errorf("%w: %w", persist.ErrRefused, err)
	}
	return sqlstore.Describe("append to PostgreSQL", err)
}

// sizeOf names a batch among the timeouts. A writer halves a batch that has failed, so one that comes again at the
// same size cannot be divided.
func sizeOf(batch persist.Batch) string { return strconv.Itoa(batch.Len()) }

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

// append tries COPY, which is much the faster but cannot skip a duplicate. Duplicates come in runs, after a restart
// or a rebalance, so it then keeps to INSERT until a batch has none.
func (s *Store) append(ctx context.Context, db *sqlstore.Database, conn *pgx.Conn, batch persist.Batch) error {
	useCopy := !s.redelivering.Load()
	for {
		err := s.transact(ctx, db, conn, batch, useCopy)
		switch code := sqlState(err); {
		case err == nil:
			s.redelivering.Store(!useCopy && hasSkipped(batch))
			return nil
		case isFromHook(err):
			return err
		case code == uniqueViolation && useCopy:
			useCopy = false
		case code == lockNotAvailable:
			if err := s.evictStalled(ctx, conn); err != nil {
				return fmt.Errorf("end a stalled client that holds the append lock: %w", err)
			}
		default:
			return err
		}
	}
}

func hasSkipped(batch persist.Batch) bool {
	return slices.ContainsFunc(batch.Events, func(e persist.Event) bool { return e.Cursor == 0 }) ||
		slices.ContainsFunc(batch.DeadLetters, func(d persist.DeadLetter) bool { return d.Cursor == 0 }) ||
		slices.ContainsFunc(batch.Parked, func(p persist.Parked) bool { return p.Cursor == 0 })
}

func (s *Store) transact(
	ctx context.Context, db *sqlstore.Database, conn *pgx.Conn, batch persist.Batch, useCopy bool,
) (err error) {
	defer func() {
		if err != nil && runningHook(err) == nil {
			_, _ = conn.Exec(ctx, "ROLLBACK") // if this fails the connection is discarded, to the same effect
		}
	}()
	last, err := s.begin(ctx, conn, batch)
	if err != nil {
		return err
	}
	exec := func(statement string, args ...any) (int64, error) {
		tag, err := conn.Exec(ctx, statement, withMode(s.mode, args)...)
		return tag.RowsAffected(), err
	}
	if err := db.AdmitWrite(ctx, exec); err != nil {
		return err
	}
	if err := sqlstore.BeforeInserts(exec, batch); err != nil {
		return err
	}
	if err := write(ctx, conn, s.mode, sqlstore.Events, batch.Events, useCopy); err != nil {
		return err
	}
	if err := write(ctx, conn, s.mode, sqlstore.DeadLetters, batch.DeadLetters, useCopy); err != nil {
		return err
	}
	if err := write(ctx, conn, s.mode, sqlstore.Parked, batch.Parked, useCopy); err != nil {
		return err
	}
	if err := sqlstore.AfterInserts(exec, batch); err != nil {
		return err
	}
	if err := s.runHook(ctx, conn, batch); err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, "COMMIT"); err != nil {
		return err
	}
	s.db.History.Appended(batch, last)
	return nil
}

// begin starts the transaction, compares the store with the history, takes the append lock and numbers the batch, in
// one round trip. It returns the last cursors that were taken before.
func (s *Store) begin(ctx context.Context, conn *pgx.Conn, batch persist.Batch) (last [3]persist.Cursor, err error) {
	reserve := sqlstore.Reserve(
		strconv.Itoa(len(batch.Events)), strconv.Itoa(len(batch.DeadLetters)), strconv.Itoa(len(batch.Parked)))
	prelude := s.db.Prelude + liftIf(s.timeouts.cancelled(sizeOf(batch)))
	seen := s.db.History.Memory().Seen
	results, err := conn.PgConn().Exec(ctx, "BEGIN; "+prelude+"; "+s.db.StateQuery+"; "+reserve).ReadAll()
	if err != nil {
		return last, s.db.ExplainMissing(err)
	}
	states, counters := results[len(results)-2].Rows, results[len(results)-1].Rows
	if len(states) != 1 || len(counters) != 1 {
		return last, s.db.ExplainMissing(sql.ErrNoRows)
	}
	state := sqlstore.State{Lineage: string(states[0][0]), Instance: string(states[0][1])}
	err = errors.Join(parseNumbers(states[0][2:], state.Position[:]), parseNumbers(counters[0], last[:]))
	if err != nil {
		return last, err
	}
	sqlstore.Number(batch, last)
	return last, s.db.History.Compare(state, seen)
}

func parseNumbers[N ~int64](columns [][]byte, into []N) error {
	for i := range into {
		n, err := strconv.ParseInt(string(columns[i]), 10, 64)
		if err != nil {
			return err
		}
		into[i] = N(n)
	}
	return nil
}

// evictStalled ends the session of another append that has frozen while it holds the lock. The server ends one that is
// silent between statements, but has no timeout for a client that stops in the middle of one.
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
