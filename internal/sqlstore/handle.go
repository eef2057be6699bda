package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// A Fault says whose doing an error of the database is.
type Fault int

const (
	// OfStatement is anything that is not known to be one of the others.
	OfStatement Fault = iota
	// OfConstraint is a violated constraint, which may show only at the commit.
	OfConstraint
	// OfStore is a lost connection, a full disk, a lock that was not granted, or the like.
	OfStore
	// OfTimeout is a statement that the server cancelled.
	OfTimeout
	// OfMissingTable is a statement that names a table which does not exist.
	OfMissingTable
)

// Handle runs work in a transaction that also makes the claim, as [persist.Transactor] describes.
func (s Store) Handle(ctx context.Context, claim persist.Claim, work func(persist.Tx, []bool) error) error {
	var blamed, committing bool
	err := s.db.transactOn(ctx, cmp.Or(s.db.Handlers, s.db.Writes), func(tx *sql.Tx) error {
		if deadline, ok := ctx.Deadline(); ok && s.db.AllowIdle != "" {
			idle := min(max(time.Until(deadline), 0)+time.Second, 24*time.Hour)
			if _, err := tx.ExecContext(ctx, fmt.Sprintf(s.db.AllowIdle, idle.Milliseconds())); err != nil {
				return err
			}
		}
		fresh, err := makeClaim(ctx, tx, claim)
		if err != nil {
			return err
		}
		workTx := &handlerTx{tx: tx}
		defer func() { workTx.err = errTxOver }()
		err = work(workTx, fresh)
		switch {
		case workTx.err != nil && ctx.Err() == nil && s.db.Fault(workTx.err) == OfStore:
			return workTx.err
		case err == nil:
			err = cmp.Or(workTx.err, ctx.Err())
		}
		blamed, committing = err != nil, err == nil
		return err
	})
	if blamed || committing && err != nil && s.db.Fault(err) == OfConstraint {
		return fmt.Errorf("%w: %w", persist.ErrWorkFailed, err)
	}
	return Describe("handle events", err)
}

// makeClaim records the events as handled, and says which of them were not already. An event is handled if the reader's
// cursor has passed it or it has a row in triggerd_handled, so rows are needed only ahead of the cursor.
func makeClaim(ctx context.Context, tx *sql.Tx, claim persist.Claim) ([]bool, error) {
	reader, exec := keyFor(claim.Reader), ExecIn(ctx, tx)
	// This locks the reader's row, so its transactions run one at a time, in any number of processes.
	var passed persist.Cursor
	err := tx.QueryRowContext(ctx, `INSERT INTO triggerd_readers (name, cursor) VALUES ($1, 0)
		ON CONFLICT (name) DO UPDATE SET cursor = triggerd_readers.cursor RETURNING cursor`, reader).Scan(&passed)
	if err != nil {
		return nil, err
	}

	fresh := make([]bool, len(claim.Events))
	for i, event := range claim.Events {
		var marked, deleted int64
		if event.Cursor > passed {
			marked, err = exec(`INSERT INTO triggerd_handled (reader, cursor) VALUES ($1, $2) ON CONFLICT DO NOTHING`,
				reader, int64(event.Cursor))
		}
		if err == nil && (marked > 0 || event.Cursor == 0) {
			deleted, err = exec(`DELETE FROM triggerd_dead_letters WHERE id = $1`, event.DeadLetter[:])
		}
		if err == nil && event.Cursor == 0 && deleted > 0 {
			// If the cursor has not passed the event, the next run reads it again.
			_, err = exec(`INSERT INTO triggerd_handled (reader, cursor)
				SELECT CAST($1 AS text), cursor FROM triggerd_events WHERE id = $2 AND cursor > $3
				ON CONFLICT DO NOTHING`, reader, event.ID[:], int64(passed))
		}
		if err != nil {
			return nil, err
		}
		fresh[i] = marked+deleted > 0
	}
	if claim.Checkpoint <= passed {
		return fresh, nil
	}
	_, updateErr := exec(`UPDATE triggerd_readers SET cursor = $2 WHERE name = $1`, reader, int64(claim.Checkpoint))
	_, deleteErr := exec(`DELETE FROM triggerd_handled WHERE reader = $1 AND cursor <= $2`,
		reader, int64(claim.Checkpoint))
	return fresh, errors.Join(updateErr, deleteErr)
}
