package sqlite

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A fileChecker is the [sqlstore.FileChecker] of a store's owner. SQLite goes on committing to files that have been
// deleted, moved or truncated, and the next start would find none of those commits. So the files are checked before a
// transaction, or it could harm whatever is in their place, and again after it, or a lost commit would be acknowledged.
type fileChecker struct {
	path  string
	db    *sqlstore.Database
	files []openedFile // the database comes first
	// pool has the log's connection. It stays open, or else SQLite would delete the log whenever the others closed.
	pool *sql.DB

	damage atomic.Pointer[error] // lasts until the store is opened again

	mu           chans.Mutex // held during a transaction or a check; protects the fields below
	lock         *lockFile
	log          writeAheadLog
	space        *space
	database     fs.FileInfo // at the last check
	displaced    bool        // at the last check
	saveMemoryAt time.Time
}

// Errors name a file by its role, since the daemon hides the store's address.
const databaseRole, logRole, indexRole = "its database file", "its -wal file", "its -shm file"

// An openedFile is a name, and the file that had it when the store was opened.
type openedFile struct {
	role, path string
	info       fs.FileInfo
}

// stat fails with [persist.ErrReplaced] if the name no longer leads to the file.
func (f openedFile) stat() (fs.FileInfo, error) {
	info, err := os.Stat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, replacedError(f.role + " is gone")
	case err == nil && !os.SameFile(info, f.info):
		return nil, replacedError(f.role + " is another one now")
	}
	return info, err
}

// newFileChecker takes the store's path with links followed, and as it was given. Closing the checker does not release
// the lock.
func newFileChecker(
	ctx context.Context, db *sqlstore.Database, lock *lockFile, path, given string,
) (_ *fileChecker, err error) {
	c := &fileChecker{path: path, db: db, lock: lock, mu: chans.NewMutex()}
	defer func() {
		if err != nil {
			_ = c.close() // err says more
		}
	}()
	if c.pool, err = connect(path, checkerSettings, 1, connectHooks{}); err != nil {
		return nil, err
	}
	if c.log.conn, err = c.pool.Conn(ctx); err != nil {
		return nil, err
	}
	if _, err := c.log.conn.ExecContext(ctx, hasMigrations); err != nil { // a first read makes the log
		return nil, err
	}
	if c.log.file, err = os.OpenFile(path+"-wal", os.O_RDWR, 0); err != nil {
		return nil, err
	}
	if err := lockLog(c.log.file); err != nil {
		return nil, err
	}
	c.files = []openedFile{{databaseRole, given, nil}, {logRole, path + "-wal", nil}, {indexRole, path + "-shm", nil}}
	for i := range c.files {
		if c.files[i].info, err = os.Stat(c.files[i].path); err != nil {
			return nil, err
		}
	}
	c.database = c.files[0].info
	c.log.checkpoint(ctx, "PASSIVE") // so that after a crash on a full disk, the first write can reuse the log
	if err := c.check(ctx, true); err != nil {
		return nil, err
	}
	if c.space, err = newSpace(path, &c.log); err != nil {
		return nil, err
	}
	return c, nil
}

// unchanged says why a commit would not be kept. It does not wait for a transaction, whose own checks do the rest.
func (c *fileChecker) unchanged(ctx context.Context) error {
	if !c.mu.TryLock() {
		return c.inPlace()
	}
	defer c.mu.Unlock()
	return c.check(ctx, false)
}

// Transact implements [sqlstore.FileChecker].
func (c *fileChecker) Transact(ctx context.Context, transaction func() error) error {
	if err := c.mu.Lock(ctx); err != nil {
		return err
	}
	defer c.mu.Unlock()
	if err := c.check(ctx, false); err != nil {
		return err
	}
	err := transaction()
	if checkErr := c.check(ctx, true); checkErr != nil {
		return checkErr
	}
	if isDiskFull(err) {
		c.space.free(ctx)
		return errors.Join(err, c.check(ctx, true))
	}
	return err
}

// BeforeCommit implements [sqlstore.FileChecker].
func (c *fileChecker) BeforeCommit(ctx context.Context, tx *sql.Tx) error {
	err := c.space.reserve(ctx, tx, c.database)
	c.database = cmp.Or(c.space.reservedIn, c.database)
	return err
}

// inPlace says why the store's names no longer lead to what is open. It may be called at any time.
func (c *fileChecker) inPlace() error {
	_, err := c.statFiles()
	return err
}

func (c *fileChecker) statFiles() (database fs.FileInfo, _ error) {
	if damage := c.damage.Load(); damage != nil {
		return nil, *damage
	}
	for _, opened := range c.files {
		info, err := opened.stat()
		switch {
		case err != nil:
			return nil, err
		case info.Size() == 0 && opened.role != logRole:
			return nil, c.noteDamage(opened.role)
		case opened.role == databaseRole:
			database = info
		}
	}
	return database, nil
}

func replacedError(how string) error {
	return fmt.Errorf("%w: %s; put the right files in place, and restart", persist.ErrReplaced, how)
}

func (c *fileChecker) noteDamage(role string) error {
	err := replacedError(role + " has been truncated or overwritten")
	c.damage.Store(&err)
	return err
}

// check returns why the files would not keep a commit, or nil. The caller holds mu. wrote says that this process has
// just used the files, and so may have changed the database's.
func (c *fileChecker) check(ctx context.Context, wrote bool) error {
	database, err := c.statFiles()
	if errors.Is(err, persist.ErrReplaced) && !c.displaced && c.damage.Load() == nil {
		// This saves what a deleted log held, makes a database that was moved alone whole, and leaves no frames that
		// would be applied to a file that has taken the database's place.
		c.log.checkpoint(ctx, "TRUNCATE")
	}
	c.displaced = err != nil
	// The lock is kept even if the store is lost, since closing this one could delete a second owner's log.
	if err := cmp.Or(err, c.keepLock()); err != nil {
		return err
	}
	before := c.log.at
	if err := c.log.check(ctx); errors.Is(err, errLogDamaged) {
		return c.noteDamage(logRole)
	} else if err != nil {
		return err
	}

	// Only a checkpoint writes to the database, and only a VACUUM makes it smaller.
	checkpointed := c.log.at.header != before.header || c.log.at.copied != before.copied ||
		wrote && c.log.at.frames >= checkpointFrames
	changed := !database.ModTime().Equal(c.database.ModTime())
	if (database.Size() < c.database.Size() || changed && !checkpointed) && c.isCorrupt(ctx) {
		return c.noteDamage(databaseRole)
	}
	c.database = database
	return nil
}

// keepLock also brings the memory in the lock file up to date, twice a second at most.
func (c *fileChecker) keepLock() error {
	if err := c.lock.keep(); err != nil {
		return err
	}
	if now := time.Now(); c.db.History != nil && now.After(c.saveMemoryAt) {
		c.lock.saveMemory(c.db.History.Memory())
		c.saveMemoryAt = now.Add(time.Second / 2)
	}
	return nil
}

// isCorrupt reads the database afresh, for a short time. A file that does not belong with its log fails at once.
func (c *fileChecker) isCorrupt(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	db, err := connect(c.path, readerSettings, 1, connectHooks{})
	if err != nil {
		return false
	}
	defer func() { _ = db.Close() }() // it was only read
	var result string
	err = db.QueryRowContext(ctx, `PRAGMA quick_check(1)`).Scan(&result)
	return err == nil && result != "ok" || errors.Is(explain(err), persist.ErrIncompatible)
}

// close must come before the writer's connection closes, since the last connection makes the final checkpoint.
func (c *fileChecker) close() (err error) {
	select {
	case <-c.mu:
		defer c.mu.Unlock()
		if c.db.History != nil {
			c.lock.saveMemory(c.db.History.Memory())
		}
	case <-time.After(time.Second): // a handler that ignores its context must not keep the store open
	}
	c.damage.Store(new(errors.New("the store is closed")))
	if c.log.conn != nil {
		err = c.log.conn.Close()
	}
	if c.pool != nil {
		err = errors.Join(err, c.pool.Close())
	}
	if c.log.file != nil {
		err = errors.Join(err, c.log.file.Close())
	}
	return err
}
