package postgres_test

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
)

const jobTables = `
	CREATE TABLE jobs (n bigserial, id bytea UNIQUE, name text, args jsonb);
	CREATE TABLE refused (n bigserial, id bytea UNIQUE, reason bytea, body bytea)`

// A jobStore is a scheduler's own [persist.Appender], in which each event is a job.
type jobStore struct{ pool *pgxpool.Pool }

func (s jobStore) Append(ctx context.Context, batch persist.Batch) error {
	return pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		// Two appends of the same rows in different orders would deadlock.
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(1)`); err != nil {
			return err
		}
		for i := range batch.Events {
			e := &batch.Events[i]
			err := insert(ctx, tx, &e.Cursor, `jobs (id, name, args) VALUES ($1, $2, $3)`, e.ID[:], e.Trigger, e.Data)
			if errors.Is(postgres.MarkRefused(err), persist.ErrRefused) {
				return persist.RefuseEvent(e.ID, err)
			}
			if err != nil {
				return err
			}
		}
		for i := range batch.DeadLetters {
			d := &batch.DeadLetters[i]
			err := insert(ctx, tx, &d.Cursor, `refused (id, reason, body) VALUES ($1, $2, $3)`,
				d.ID[:], []byte(d.Reason), d.Body)
			if err != nil {
				return postgres.MarkRefused(err)
			}
		}
		return nil
	})
}

// insert sets the cursor of a new row, and zeroes that of a copy.
func insert(ctx context.Context, tx pgx.Tx, cursor *persist.Cursor, into string, args ...any) error {
	*cursor = 0
	err := tx.QueryRow(ctx, `INSERT INTO `+into+` ON CONFLICT (id) DO NOTHING RETURNING n`, args...).Scan(cursor)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	}
	return err
}
