package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/triggerd/triggerd/persist"
)

const (
	// A reader uses query_only, not mode=ro, which would create the -wal and -shm files and be unable to remove them.
	// Its cache is small, since each commit empties it.
	readerSettings = "mode=rw&_pragma=busy_timeout(5000)&_pragma=query_only(1)&_pragma=cache_size(-512)"

	// fullfsync makes a sync reach the disk on macOS. The cache is 4 MiB, enough for all but rare batches, and the
	// driver's allocator makes that twice as much. Checkpoints come every checkpointFrames, so that a busy index page is
	// copied once for many commits.
	writerSettings = "mode=rwc&_txlock=immediate&_pragma=busy_timeout(5000)&_pragma=synchronous(FULL)" +
		"&_pragma=fullfsync(1)&_pragma=cache_size(-4096)&_pragma=temp_store(MEMORY)" +
		"&_pragma=wal_autocheckpoint(10000)&_pragma=journal_size_limit(67108864)"

	checkpointFrames = 10000 // as writerSettings sets it

	// The file checker only reads and checkpoints. Its timeout is short, so that a reader cannot hold it up for long.
	checkerSettings = "mode=rw&_pragma=busy_timeout(1000)&_pragma=synchronous(FULL)&_pragma=fullfsync(1)"

	applicationID = 0x74726764 // as the first migration sets it
)

// resolve returns the absolute path with links followed, so that every name for a store leads to one lock.
func resolve(path string, create bool) (string, error) {
	if path == "" {
		return "", fmt.Errorf("%w: the path is empty", persist.ErrIncompatible)
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	info, err := os.Stat(path)
	if create && errors.Is(err, fs.ErrNotExist) {
		info, err = createEmpty(path)
	}
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%w: it is a folder or a device, not a file", persist.ErrIncompatible)
	}
	return filepath.EvalSymlinks(path)
}

// createEmpty makes the file itself because the system's errors name a cause, and SQLite's do not. A file that exists
// must not be opened lightly: closing it would drop the locks that SQLite holds on it in this process.
func createEmpty(path string) (fs.FileInfo, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o644)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	return info, errors.Join(err, file.Close())
}

// connect returns a pool, which opens connections as they are needed.
func connect(path, settings string, connections int, hooks connectHooks) (*sql.DB, error) {
	path = filepath.ToSlash(path)
	if !strings.HasPrefix(path, "/") {
		path = "/" + path // a Windows drive
	}
	connector, err := sqlite.NewConnector((&url.URL{Scheme: "file", Path: path, RawQuery: settings}).String())
	if err != nil {
		return nil, err
	}
	db := sql.OpenDB(hookedConnector{connector, hooks})
	db.SetMaxOpenConns(connections)
	db.SetMaxIdleConns(connections)
	return db, nil
}

// connectHooks run before and after a connection is opened, and an error from either refuses it. Each may be nil.
type connectHooks struct {
	before func() error
	after  func(driver.Conn) error
}

type hookedConnector struct {
	driver.Connector
	connectHooks
}

// Connect implements [driver.Connector].
func (c hookedConnector) Connect(ctx context.Context) (driver.Conn, error) {
	if c.before != nil {
		if err := c.before(); err != nil {
			return nil, err
		}
	}
	conn, err := c.Connector.Connect(ctx)
	if err != nil || c.after == nil {
		return conn, err
	}
	if err := c.after(conn); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// identify accepts a triggerd store or an empty database.
func identify(ctx context.Context, db *sql.DB) error {
	var application, objects int64
	err := db.QueryRowContext(ctx, `SELECT application_id, (SELECT count(*) FROM sqlite_schema)
		FROM pragma_application_id`).Scan(&application, &objects)
	if err != nil || application == applicationID || application == 0 && objects == 0 {
		return err
	}
	// A store that was restored from an SQL dump has lost its mark, but not its tables.
	var ours bool
	if err := db.QueryRowContext(ctx, hasMigrations).Scan(&ours); err != nil || ours {
		return err
	}
	return fmt.Errorf("%w: it is another program's SQLite database", persist.ErrIncompatible)
}

const hasMigrations = `SELECT count(*) > 0 FROM sqlite_schema WHERE name = 'triggerd_migrations'`

func useWAL(ctx context.Context, db *sql.DB) error {
	var mode string
	if err := db.QueryRowContext(ctx, `PRAGMA journal_mode = WAL`).Scan(&mode); err != nil {
		return err
	}
	if mode != "wal" {
		return fmt.Errorf("%w: its file system does not support write-ahead logging", persist.ErrIncompatible)
	}
	return nil
}

// explain adds what SQLite's errors on opening leave unsaid.
func explain(err error) error {
	cause, ok := errors.AsType[*sqlite.Error](err)
	if !ok {
		return err
	}
	switch cause.Code() & 0xff {
	case codes.SQLITE_NOTADB:
		return fmt.Errorf("%w: it is not a SQLite database", persist.ErrIncompatible)
	case codes.SQLITE_CORRUPT:
		return fmt.Errorf("%w: it is damaged: %w", persist.ErrIncompatible, err)
	case codes.SQLITE_CANTOPEN, codes.SQLITE_READONLY:
		return fmt.Errorf("%w; check that this user may write to the file and its folder", err)
	}
	return err
}
