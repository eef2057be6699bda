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
	var revision int64
	err := s.db.Write(ctx, func(script *Script) error {
		PutSettings(script, kind, persist.Setting{Name: name, Value: value})
		script.Count(&revision, `SELECT last FROM triggerd_revision`)
		return nil
	})
	return persist.Revision(revision), Describe("save a setting", err)
}

// PutSettings is [Store.PutSetting] within a script, for settings with different names. They get the next revisions, in
// order. The revision is locked until the commit, and after the append lock if the script takes both.
func PutSettings(script *Script, kind string, settings ...persist.Setting) {
	rows := make([][]any, len(settings))
	for i, setting := range settings {
		rows[i] = []any{setting.Name, setting.Value, len(settings) - 1 - i}
	}
	script.Add(`UPDATE triggerd_revision SET last = last + $1`, len(settings))
	for given, args := range Values(rows, kind) {
		script.Add(`INSERT INTO triggerd_settings (kind, name, value, revision)
			SELECT $1, column1, column2, (SELECT last FROM triggerd_revision) - column3 FROM `+given+` WHERE true
			ON CONFLICT (kind, name) DO UPDATE SET value = excluded.value, revision = excluded.revision`, args...)
	}
}

// RequireNoSetting refuses a script if a setting has a value. No setting changes until the commit, other than by it.
func RequireNoSetting(script *Script, refusal error, kind, name string) {
	script.Add(`UPDATE triggerd_revision SET last = last`)
	script.Require(refusal, `SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM triggerd_settings
		WHERE kind = $1 AND name = $2 AND value IS NOT NULL)`, kind, name)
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

// ForgetTriggers deletes the state and parked messages of triggers, within a script. It takes the append lock.
func ForgetTriggers(script *Script, triggers ...string) {
	names, all := make([][]any, len(triggers)), make([]persist.Unpark, len(triggers))
	for i, trigger := range triggers {
		names[i], all[i] = []any{keyFor(trigger)}, persist.Unpark{Trigger: trigger, Through: math.MaxInt64}
	}
	lockAppends(script)
	for given, args := range Values(names) {
		script.Add(`DELETE FROM triggerd_states WHERE trigger_name IN (SELECT column1 FROM `+given+`)`, args...)
	}
	unpark(script, all)
}
