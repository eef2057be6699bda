package outbox

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/producer"
)

// Advance implements [producer.Producer]. Rows that cannot be deleted now are retried in the background, which shows
// in Backlog meanwhile.
func (s *source) Advance(ctx context.Context, batch []producer.Settled) error {
	if s.window.judge(batch, &s.config) {
		s.wakePoll()
	}
	if s.isFailing(deleting) || s.rowsSuspected.Load() {
		return nil
	}
	s.deleting.Lock()
	defer s.deleting.Unlock()
	settled := s.window.toDelete()
	if len(settled) == 0 {
		return nil
	}
	if err := s.deleteAndRelease(ctx, settled); !mayBlameRows(ctx, err) {
		s.report(deleting, s.describe("deleting from", err))
	}
	return nil
}

// deleteSettled deletes the settled rows, and sets aside those that cannot be deleted although the table allows it.
func (s *source) deleteSettled(ctx context.Context) error {
	s.deleting.Lock()
	defer s.deleting.Unlock()
	defer s.rowsSuspected.Store(false)
	settled := s.window.toDelete()
	if len(settled) == 0 {
		return nil
	}
	return s.describe("deleting from", s.deleteInHalves(ctx, settled))
}

// deleteInHalves takes the first of the settled rows.
func (s *source) deleteInHalves(ctx context.Context, rows []*row) error {
	cause := s.deleteAndRelease(ctx, rows)
	if !mayBlameRows(ctx, cause) {
		return cause
	}
	if _, err := s.delete(ctx, nil); err != nil {
		return err
	}
	if len(rows) == 1 {
		return s.release(rows, rows, cause)
	}
	if err := s.deleteInHalves(ctx, rows[:len(rows)/2]); err != nil {
		return err
	}
	return s.deleteInHalves(ctx, rows[len(rows)/2:])
}

var errSpared = errors.New("DELETE passes over it, because of a row-level security policy, a trigger or a rule")

// deleteAndRelease takes the first of the settled rows.
func (s *source) deleteAndRelease(ctx context.Context, rows []*row) error {
	spared, err := s.delete(ctx, rows)
	if mayBlameRows(ctx, err) {
		s.rowsSuspected.Store(true)
	}
	if err != nil {
		return err
	}
	return s.release(rows, spared, errSpared)
}

// release takes the first of the settled rows out of the window, after it has set aside those of them that remain.
func (s *source) release(rows, remaining []*row, cause error) error {
	for _, r := range remaining {
		if err := s.aside.put(r.id, r, cause); err != nil {
			return err
		}
	}
	if len(remaining) > 0 {
		s.asideChanged.Store(true)
	}
	if wasFull := s.window.deleted(len(rows)); wasFull || s.idsReused.Swap(false) {
		s.wakePoll()
	}
	return nil
}

func (s *source) deleteOne(ctx context.Context, r *row) error {
	spared, err := s.delete(ctx, []*row{r})
	if len(spared) > 0 {
		return errSpared
	}
	return err
}

// delete returns the rows that are still there, though the statement has succeeded. It matches the UUID too, since an
// id is used again after the table is recreated or restored.
func (s *source) delete(ctx context.Context, rows []*row) (spared []*row, _ error) {
	ids, uuids := make([]int64, len(rows)), make([]string, len(rows))
	for i, r := range rows {
		ids[i], uuids[i] = r.id, r.uuid
	}
	these := s.name.Sanitize() + ` WHERE id = ANY ($1::bigint[])
		AND (id, coalesce(event_uuid::text, '')) IN (SELECT * FROM unnest($1::bigint[], $2::text[]))`
	var deleted int64
	err := s.transact(ctx, func(batch *pgx.Batch) {
		// Waiting for a row that the application has locked would hold up the others, with their locks held. The wait is
		// also shorter than deadlock_timeout, so that in a deadlock it is this transaction that gives way.
		batch.Queue(`SET LOCAL lock_timeout = 200`)
		batch.Queue(`DELETE FROM `+these, ids, uuids).Exec(func(tag pgconn.CommandTag) error {
			deleted = tag.RowsAffected()
			return nil
		})
	})
	if err != nil || deleted >= int64(len(rows)) {
		return nil, err
	}
	s.idsReused.Store(true)
	var left []int64
	if err := s.scan(ctx, `SELECT array_agg(id::bigint ORDER BY id) FROM `+these, []any{ids, uuids}, &left); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(rows), func(r *row) bool {
		_, found := slices.BinarySearch(left, r.id)
		return !found
	}), nil
}
