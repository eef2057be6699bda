package sqlstore

import (
	"context"
	"database/sql"
	"math"

	"github.com/triggerd/triggerd/persist"
)

// PutSetting replaces a value, or with nil deletes it, and returns the revision of that change.
func (s Store) PutSetting(ctx context.Context, kind, name string, value []byte) (persist.Revision, error) {
	if err := checkRow(len(value), kind, name); err != nil {
		return 0, err
	}
	var revision persist.Revision
	err := s.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		revision, err = PutSetting(ctx, tx, kind, name, value)
		return err
	})
	return revision, Describe("save a setting", err)
}

// PutSetting is [Store.PutSetting] within a transaction. It locks the revision until that ends.
func PutSetting(ctx context.Context, tx *sql.Tx, kind, name string, value []byte) (persist.Revision, error) {
	var revision int64
	err := tx.QueryRowContext(ctx, `UPDATE triggerd_revision SET last = last + 1 RETURNING last`).Scan(&revision)
	if err != nil {
		return 0, err
	}
	_, err = tx.ExecContext(ctx, `INSERT INTO triggerd_settings (kind, name, value, revision) VALUES ($1, $2, $3, $4)
		ON CONFLICT (kind, name) DO UPDATE SET value = excluded.value, revision = excluded.revision`,
		kind, name, value, revision)
	return persist.Revision(revision), err
}

// LockSetting reports whether a setting has a value. No setting changes until the transaction ends, other than by it.
func LockSetting(ctx context.Context, tx *sql.Tx, kind, name string) (present bool, err error) {
	if _, err := tx.ExecContext(ctx, `UPDATE triggerd_revision SET last = last`); err != nil {
		return false, err
	}
	err = tx.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM triggerd_settings
		WHERE kind = $1 AND name = $2 AND value IS NOT NULL)`, kind, name).Scan(&present)
	return present, err
}

// Settings returns the settings of a kind that have changed since a revision, oldest first.
func (s Store) Settings(ctx context.Context, kind string, after persist.Revision) ([]persist.Setting, error) {
	settings, err := Collect(ctx, s.db.Reads, func(rows *sql.Rows, setting *persist.Setting) error {
		var present bool
		err := rows.Scan(&setting.Name, &setting.Value, &present, (*int64)(&setting.Revision))
		if present && setting.Value == nil {
			setting.Value = []byte{}
		}
		return err
	}, `SELECT name, value, value IS NOT NULL, revision FROM triggerd_settings
		WHERE kind = $1 AND revision > $2 ORDER BY revision`, keyFor(kind), int64(after))
	return settings, Describe("read settings", err)
}

// LastRevision returns the revision of the latest change to any setting.
func (d *Database) LastRevision(ctx context.Context) (persist.Revision, error) {
	var revision int64
	err := d.Reads.QueryRowContext(ctx, `SELECT last FROM triggerd_revision`).Scan(&revision)
	return persist.Revision(revision), Describe("read settings", err)
}

// ForgetTrigger deletes a trigger's state and parked messages, within a transaction.
func ForgetTrigger(exec Exec, trigger string) error {
	if err := lockAppends(exec); err != nil {
		return err
	}
	if _, err := exec(`DELETE FROM triggerd_states WHERE trigger_name = $1`, keyFor(trigger)); err != nil {
		return err
	}
	return unpark(exec, []persist.Unpark{{Trigger: trigger, Through: math.MaxInt64}})
}
