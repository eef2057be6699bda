package sqlstore

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/persist"
)

// LoadCursor returns the reader's position, or zero if it has none.
func (s Store) LoadCursor(ctx context.Context, reader string) (persist.Cursor, error) {
	at, err := load[int64](ctx, s.db.Reads, `SELECT cursor FROM triggerd_readers WHERE name = $1`, reader)
	return persist.Cursor(at), Describe("load a cursor", err)
}

// SaveCursor records that the reader is done with all events up to and including at.
func (s Store) SaveCursor(ctx context.Context, reader string, at persist.Cursor) error {
	_, err := s.db.Exec(ctx, `INSERT INTO triggerd_readers (name, cursor) VALUES ($1, $2)
		ON CONFLICT (name) DO UPDATE SET cursor = excluded.cursor WHERE triggerd_readers.cursor < excluded.cursor`,
		keyFor(reader), int64(at))
	return Describe("save a cursor", err)
}

// DeleteCursor forgets a reader.
func (s Store) DeleteCursor(ctx context.Context, reader string) error {
	err := s.db.Write(ctx, func(script *Script) error {
		script.Add(`DELETE FROM triggerd_readers WHERE name = $1`, keyFor(reader))
		script.Add(`DELETE FROM triggerd_handled WHERE reader = $1`, keyFor(reader))
		return nil
	})
	return Describe("delete a cursor", err)
}

// ListCursors returns every reader's position. A name that is very long, or is not text, shows as its digest.
func (s Store) ListCursors(ctx context.Context) (map[string]persist.Cursor, error) {
	cursors, err := collectMap[persist.Cursor](ctx, s.db.Reads, `SELECT name, cursor FROM triggerd_readers`)
	return cursors, Describe("list cursors", err)
}

// collectMap runs a query whose rows are a name and a value.
func collectMap[V any](ctx context.Context, db Querier, query string) (map[string]V, error) {
	values := map[string]V{}
	_, err := Collect(ctx, db, func(rows *sql.Rows, name *string) error {
		var value V
		err := rows.Scan(name, &value)
		values[*name] = value
		return err
	}, query)
	return values, err
}

// LoadCheckpoint returns what was last saved under name, or nil if nothing was.
func (s Store) LoadCheckpoint(ctx context.Context, name string) ([]byte, error) {
	rollbacks := s.Rollbacks()
	value, err := load[[]byte](ctx, s.db.Reads, `SELECT value FROM triggerd_checkpoints WHERE name = $1`, name)
	if err == nil {
		s.db.History.noteLoaded(name, rollbacks)
	}
	return value, Describe("load a checkpoint", err)
}

// SaveCheckpoint returns once value is durable.
func (s Store) SaveCheckpoint(ctx context.Context, name string, value []byte) error {
	err := s.db.Write(ctx, func(script *Script) error {
		script.Add(saveCheckpoint, keyFor(name), value)
		return s.db.History.maySave(name)
	})
	return Describe("save a checkpoint", err)
}

const saveCheckpoint = `INSERT INTO triggerd_checkpoints (name, value) VALUES ($1, $2)
	ON CONFLICT (name) DO UPDATE SET value = excluded.value`

func load[T any](ctx context.Context, db Querier, query, name string) (value T, err error) {
	err = db.QueryRowContext(ctx, query, keyFor(name)).Scan(&value)
	if errors.Is(err, sql.ErrNoRows) {
		return value, nil
	}
	return value, err
}

// keyFor returns name, or its digest if an index on text could not hold it.
func keyFor(name string) string {
	if len(name) <= 1024 && isText(name) {
		return name
	}
	return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(name)))
}
