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

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A guard is the [sqlstore.Guard] of a store's owner. SQLite goes on committing to files that have been deleted, moved
// or cut short, and the next start would find none of it. So the guard looks at the files before a transaction, which
// keeps it from harming whatever is in their place, and again after it, which is what makes its success true.
type guard struct {
	path  string
	db    *sqlstore.Database
	files []heldFile // the database comes first
	// pool has the log's connection. It stays open, or else SQLite would delete the log whenever the others closed.
	pool *sql.DB

	turn   chan struct{}         // holds a token during a transaction or a check, and guards the rest
	damage atomic.Pointer[error] // lasts until the store is opened again

	lock       *lockFile
	log        writeAheadLog
	space      *space
	database   fs.FileInfo // at the last check
	displaced  bool        // at the last check
	rememberAt time.Time
}

// Errors name a file by its role, since the daemon hides the store's address.
const databaseRole, logRole, indexRole = "its database file", "its -wal file", "its -shm file"

// A heldFile is a name, and the file that had it when the store was opened.
type heldFile struct {
	role, path string
	info       fs.FileInfo
}

// stat fails with [persist.ErrReplaced] if the name no longer leads to the file.
func (f heldFile) stat() (fs.FileInfo, error) {
	info, err := os.Stat(f.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, lost(f.role + " is gone")
	case err == nil && !os.SameFile(info, f.info):
		return nil, lost(f.role + " is another one now")
	}
	return info, err
}

// startGuard takes the store's path with links followed, and as it was given. Closing the guard leaves the lock.
func startGuard(ctx context.Context, db *sqlstore.Database, lock *lockFile, path, given string) (_ *guard, err error) {
	g := &guard{path: path, db: db, lock: lock, turn: make(chan struct{}, 1)}
	defer func() {
		if err != nil {
			_ = g.close() // err says more
		}
	}()
	if g.pool, err = connect(path, guardSettings, 1, nil); err != nil {
		return nil, err
	}
	if g.log.conn, err = g.pool.Conn(ctx); err != nil {
		return nil, err
	}
	if _, err := g.log.conn.ExecContext(ctx, hasMigrations); err != nil { // a first read makes the log
		return nil, err
	}
	if g.log.file, err = os.OpenFile(path+"-wal", os.O_RDWR, 0); err != nil {
		return nil, err
	}
	if err := lockLog(g.log.file); err != nil {
		return nil, err
	}
	g.files = []heldFile{{databaseRole, given, nil}, {logRole, path + "-wal", nil}, {indexRole, path + "-shm", nil}}
	for i := range g.files {
		if g.files[i].info, err = os.Stat(g.files[i].path); err != nil {
			return nil, err
		}
	}
	g.database = g.files[0].info
	g.log.checkpoint(ctx, "PASSIVE") // so that after a crash on a full disk, the first write can reuse the log
	if err := g.check(ctx, true); err != nil {
		return nil, err
	}
	if g.space, err = newSpace(path, &g.log); err != nil {
		return nil, err
	}
	return g, nil
}

// unchanged says why a commit would not be kept. It does not wait for a transaction, whose own checks do the rest.
func (g *guard) unchanged(ctx context.Context) error {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
		return g.check(ctx, false)
	default:
		return g.inPlace()
	}
}

// Transact implements [sqlstore.Guard].
func (g *guard) Transact(ctx context.Context, transaction func() error) error {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := g.check(ctx, false); err != nil {
		return err
	}
	err := transaction()
	if lost := g.check(ctx, true); lost != nil {
		return lost
	}
	if isDiskFull(err) {
		g.space.free(ctx)
		return errors.Join(err, g.check(ctx, true))
	}
	return err
}

// BeforeCommit implements [sqlstore.Guard].
func (g *guard) BeforeCommit(ctx context.Context, tx *sql.Tx) error {
	err := g.space.reserve(ctx, tx, g.database)
	g.database = cmp.Or(g.space.reservedIn, g.database)
	return err
}

// inPlace says why the store's names no longer lead to what is open. It may be called at any time.
func (g *guard) inPlace() error {
	_, err := g.statFiles()
	return err
}

func (g *guard) statFiles() (database fs.FileInfo, _ error) {
	if damage := g.damage.Load(); damage != nil {
		return nil, *damage
	}
	for _, held := range g.files {
		info, err := held.stat()
		switch {
		case err != nil:
			return nil, err
		case info.Size() == 0 && held.role != logRole:
			return nil, g.noteDamage(held.role)
		case held.role == databaseRole:
			database = info
		}
	}
	return database, nil
}

func lost(how string) error {
	return fmt.Errorf("%w: %s; put the right files in place, and restart", persist.ErrReplaced, how)
}

func (g *guard) noteDamage(role string) error {
	err := lost(role + " has been truncated or overwritten")
	g.damage.Store(&err)
	return err
}

// check needs the turn. wrote says that this process has just used the files, and so may have changed the database's.
func (g *guard) check(ctx context.Context, wrote bool) error {
	database, err := g.statFiles()
	if errors.Is(err, persist.ErrReplaced) && !g.displaced && g.damage.Load() == nil {
		// This saves what a deleted log held, makes a database that was moved alone whole, and leaves no frames that
		// would be applied to a file that has taken the database's place.
		g.log.checkpoint(ctx, "TRUNCATE")
	}
	g.displaced = err != nil
	// The lock is kept even if the store is lost, since closing this one could delete a second owner's log.
	if err := cmp.Or(err, g.keepLock()); err != nil {
		return err
	}
	before := g.log.at
	if err := g.log.look(ctx); errors.Is(err, errLogDamaged) {
		return g.noteDamage(logRole)
	} else if err != nil {
		return err
	}

	// Only a checkpoint writes to the database, and only a VACUUM makes it smaller.
	checkpointed := g.log.at.header != before.header || g.log.at.copied != before.copied ||
		wrote && g.log.at.frames >= checkpointFrames
	changed := !database.ModTime().Equal(g.database.ModTime())
	if (database.Size() < g.database.Size() || changed && !checkpointed) && g.isCorrupt(ctx) {
		return g.noteDamage(databaseRole)
	}
	g.database = database
	return nil
}

// keepLock also brings the memory in the lock file up to date, twice a second at most.
func (g *guard) keepLock() error {
	if err := g.lock.keep(); err != nil {
		return err
	}
	if now := time.Now(); g.db.History != nil && now.After(g.rememberAt) {
		g.lock.remember(g.db.History.Memory())
		g.rememberAt = now.Add(time.Second / 2)
	}
	return nil
}

// isCorrupt reads the database afresh, for a short time. A file that does not belong with its log fails at once.
func (g *guard) isCorrupt(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	db, err := connect(g.path, readerSettings, 1, nil)
	if err != nil {
		return false
	}
	defer func() { _ = db.Close() }() // it was only read
	var result string
	err = db.QueryRowContext(ctx, `PRAGMA quick_check(1)`).Scan(&result)
	return err == nil && result != "ok" || errors.Is(explain(err), persist.ErrIncompatible)
}

// close must come before the writer's connection closes, since the last connection makes the final checkpoint.
func (g *guard) close() (err error) {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
		if g.db.History != nil {
			g.lock.remember(g.db.History.Memory())
		}
	case <-time.After(time.Second): // a handler that ignores its context must not keep the store open
	}
	g.damage.Store(new(errors.New("the store is closed")))
	if g.log.conn != nil {
		err = g.log.conn.Close()
	}
	if g.pool != nil {
		err = errors.Join(err, g.pool.Close())
	}
	if g.log.file != nil {
		err = errors.Join(err, g.log.file.Close())
	}
	return err
}
