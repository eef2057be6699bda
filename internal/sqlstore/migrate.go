package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
	"io/fs"
	"strings"

	"github.com/triggerd/triggerd/persist"
)

const (
	// oldestReadable is the earliest format whose events, dead letters and settings are read as they stand.
	oldestReadable = 2
	// These formats brought the parts of messages, and the spans of events.
	formatWithParts = 4
	formatWithSpans = 5
	// FormatWithTotals is the first that keeps the totals in their present form.
	FormatWithTotals = 5
)

// Migrate brings the schema up to date in one transaction. A read-only database is left as it is, and must be of a
// format that can be read so. One that holds no store gives an error that wraps [fs.ErrNotExist].
func (d *Database) Migrate(ctx context.Context) error {
	scripts, err := d.scripts()
	if err != nil {
		return err
	}
	version, err := d.version(ctx, d.Reads, len(scripts))
	d.Format = version
	switch {
	case err != nil || version == len(scripts):
		return err
	case d.Writes != nil:
		d.Format = len(scripts)
		return d.Transact(ctx, func(tx *sql.Tx) error { return d.apply(ctx, tx, scripts) })
	case version >= oldestReadable:
		return nil
	case version == 0:
		return fmt.Errorf("the database holds no triggerd store yet: %w", fs.ErrNotExist)
	}
	return fmt.Errorf("%w: its schema is version %d and this release reads version %d; run triggerd once to upgrade it",
		persist.ErrIncompatible, version, len(scripts))
}

func (d *Database) apply(ctx context.Context, tx *sql.Tx, scripts []string) error {
	if d.LockSchema != "" {
		if _, err := tx.ExecContext(ctx, d.LockSchema); err != nil {
			return err
		}
	}
	// Another process may have migrated while this one waited for the lock.
	version, err := d.version(ctx, tx, len(scripts))
	if err != nil {
		return err
	}
	creating := version == 0
	for ; version < len(scripts); version++ {
		if _, err := tx.ExecContext(ctx, scripts[version]); err != nil {
			return fmt.Errorf("migrate to version %d: %w", version+1, err)
		}
		if _, err := tx.ExecContext(ctx, `INSERT INTO triggerd_migrations (version) VALUES ($1)`, version+1); err != nil {
			return err
		}
	}
	if creating && d.OnCreate != "" {
		_, err = tx.ExecContext(ctx, d.OnCreate)
	}
	return err
}

// version returns how many migrations have been applied, and refuses more than this release knows.
func (d *Database) version(ctx context.Context, q Querier, known int) (version int, err error) {
	var exists bool
	if err := q.QueryRowContext(ctx, d.HasMigrations).Scan(&exists); err != nil || !exists {
		return 0, err
	}
	err = q.QueryRowContext(ctx, `SELECT coalesce(max(version), 0) FROM triggerd_migrations`).Scan(&version)
	if err == nil && version > known {
		err = fmt.Errorf("%w: a newer release wrote it (schema version %d; this release knows %d); upgrade triggerd",
			persist.ErrIncompatible, version, known)
	}
	return version, err
}

func (d *Database) scripts() ([]string, error) {
	entries, err := fs.ReadDir(d.Migrations, "migrations")
	if err != nil {
		return nil, err
	}
	scripts := make([]string, len(entries))
	for i, entry := range entries {
		if !strings.HasPrefix(entry.Name(), fmt.Sprintf("%04d_", i+1)) {
			return nil, fmt.Errorf("migration %s is out of sequence: want number %d", entry.Name(), i+1)
		}
		script, err := fs.ReadFile(d.Migrations, "migrations/"+entry.Name())
		if err != nil {
			return nil, err
		}
		scripts[i] = string(script)
	}
	return scripts, nil
}
