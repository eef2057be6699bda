package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// Append stores a batch in one transaction, as [persist.Appender] describes. Appends take turns, among all
// processes, but a process that freezes in one holds up no other.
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

// errOvertaken is a hook's refusal that may be due to another append, which has stored the same event meanwhile.
var errOvertaken = errors.New("another append has stored some of the events")

// maxConflicts bounds the tries of an append whose rows break a unique index although no more of them are copies. That
// takes a race, or an index that is not triggerd's.
const maxConflicts = 3

// append first takes every row for new, since looking for copies costs time and they are rare. They come in runs, after
// a restart or a rebalance, so after one it looks for them until a batch has none. A hook needs it to look every time.
func (s *Store) append(ctx context.Context, db *sqlstore.Database, conn *pgx.Conn, batch persist.Batch) error {
	try := appendTry{store: s, db: db, conn: conn, batch: batch, findsCopies: s.redelivering.Load() || s.onAppend != nil}
	for conflicts := 0; ; {
		copiesBefore := try.copies
		err := s.transact(ctx, db, conn, s.timeouts.cancelled(sizeOf(batch)), func(script *sqlstore.Script) error {
			return try.run(ctx, script)
		})
		if errors.Is(err, persist.ErrRefused) && s.onAppend != nil {
			err = try.checkRefusal(ctx, err)
		}
		switch code := sqlState(err); {
		case err == nil:
			s.redelivering.Store(try.copies > 0)
			return nil
		case errors.Is(err, errOvertaken):
		case isFromHook(err):
			return err
		case code == uniqueViolation && conflicts < maxConflicts:
			if try.copies <= copiesBefore {
				conflicts++
			}
			try.findsCopies = true
		case code == lockNotAvailable:
			if err := s.evictStalled(ctx, conn); err != nil {
				return fmt.Errorf("end a stalled client that holds the append lock: %w", err)
			}
		default:
			return err
		}
	}
}

// An appendTry is one transaction of an append.
type appendTry struct {
	store       *Store
	db          *sqlstore.Database
	conn        *pgx.Conn
	batch       persist.Batch
	findsCopies bool
	copies      int // the rows that it has skipped
}

// run adds the batch to a script, sends that and commits. Until the commit, a row's cursor is its place in the batch.
func (t *appendTry) run(ctx context.Context, script *sqlstore.Script) (err error) {
	rollbacks := t.store.Rollbacks()
	sqlstore.Number(t.batch, [3]persist.Cursor{})
	if t.findsCopies {
		if t.copies, err = t.store.skipCopies(ctx, t.conn, t.batch); err != nil {
			return err
		}
	}
	if err := t.store.runHook(ctx, t.conn, t.batch); err != nil {
		return err
	}
	last, err := t.send(ctx, script)
	if err != nil {
		return err
	}
	offsetCursors(sqlstore.Events, t.batch.Events, last[0])
	offsetCursors(sqlstore.DeadLetters, t.batch.DeadLetters, last[1])
	offsetCursors(sqlstore.Parked, t.batch.Parked, last[2])
	t.db.Appended(t.batch, last, rollbacks)
	return nil
}

// send commits the batch, and returns the last cursors that were taken before it.
func (t *appendTry) send(ctx context.Context, before *sqlstore.Script) (last [3]persist.Cursor, _ error) {
	batch, sender := t.batch, &scriptSender{conn: t.conn.PgConn()}
	// This is the append lock. It lasts until the commit, which makes cursor order the order of commits.
	before.Steps = append(before.Steps, sqlstore.Step{
		SQL: `UPDATE triggerd_counters
			SET last_event = last_event + $1, last_dead_letter = last_dead_letter + $2, last_parked = last_parked + $3
			RETURNING last_event - $1, last_dead_letter - $2, last_parked - $3`,
		Args: []any{len(batch.Events), len(batch.DeadLetters), len(batch.Parked)},
		Into: []*int64{(*int64)(&last[0]), (*int64)(&last[1]), (*int64)(&last[2])},
	})
	sqlstore.BeforeInserts(before, batch)
	if err := sender.bind(ctx, before.Steps...); err != nil {
		return last, err
	}
	if err := bindInserts(ctx, sender, sqlstore.Events, "last_event", batch.Events); err != nil {
		return last, err
	}
	if err := bindInserts(ctx, sender, sqlstore.DeadLetters, "last_dead_letter", batch.DeadLetters); err != nil {
		return last, err
	}
	if err := bindInserts(ctx, sender, sqlstore.Parked, "last_parked", batch.Parked); err != nil {
		return last, err
	}
	var after sqlstore.Script
	t.db.AfterInserts(&after, batch)
	if err := sender.bind(ctx, after.Steps...); err != nil {
		return last, err
	}
	err := sender.commit(ctx)
	return last, err
}

// checkRefusal returns errOvertaken in place of a hook's refusal, if more of the rows are copies by now. The hook may
// have run into what another process's hook wrote for the same event, which is no fault of that event.
func (t *appendTry) checkRefusal(ctx context.Context, refusal error) error {
	newCopies, err := t.store.skipCopies(ctx, t.conn, t.batch)
	switch {
	case err != nil:
		return err
	case newCopies > 0:
		return errOvertaken
	}
	return refusal
}

func offsetCursors[R any](table sqlstore.Table[R], rows []R, by persist.Cursor) {
	for i := range rows {
		if cursor := table.Cursor(&rows[i]); *cursor != 0 {
			*cursor += by
		}
	}
}
