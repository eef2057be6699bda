// Package sqlite keeps a triggerd store in one SQLite file, on a local disk.
package sqlite

import (
	"context"
	"database/sql"
	"embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// ErrLocked is wrapped by the error of [Open] while the store has another owner.
var ErrLocked = errors.New("another process owns the store")

// Options configures [Open].
type Options struct {
	// ReadOnly opens an existing store without owning it, whether or not somebody else does. It creates nothing: a
	// missing store gives an error that wraps [io/fs.ErrNotExist].
	ReadOnly bool
	// Guest is like ReadOnly, but allows writing. It is for a tool that changes dead letters or cursors beside the owner.
	Guest bool

	// OnAppend, if set, is called within each append's transaction with the events that are new, in order and with
	// their cursors, at most 1,000 at a time. What it writes through tx commits with those events and with the
	// triggers' state, or not at all. It never gets a copy of an event that is already stored.
	//
	// A call may be undone and made again, so it must have no effect outside tx, and must not change an event's bytes.
	// All other writes to the file wait for it. If it commits or rolls back tx, nothing is stored and the append fails.
	// Foreign keys are not enforced in tx.
	//
	// A panic, an error that wraps [persist.ErrRefused], or one that [MarkRefused] would mark, blames an event. The
	// store finds that event by calling again with fewer, and refuses it as [persist.RefuseEvent] describes. Any other
	// error is taken for an outage, and a [persist.Writer] reports it and tries again.
	OnAppend func(ctx context.Context, tx *sql.Tx, events []persist.Event) error
	// OnAppendTimeout is the deadline of each call of OnAppend. Missing it counts as an outage. The default is 5 seconds.
	OnAppendTimeout time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Store implements [persist.Store]. Every commit is synced to disk. If its owner finds that its files have been
// deleted, moved or cut short, Ping and every write fail with [persist.ErrReplaced].
type Store struct {
	shared
	db *sqlstore.Database
	// These two are nil unless this is the owner.
	lock    *lockFile
	files   *fileChecker
	closing sync.Once
	hook    *hook // nil if the host has none

	reserve     *sql.Stmt
	events      *inserter[persist.Event]
	deadLetters *inserter[persist.DeadLetter]
	parked      *inserter[persist.Parked]
}

type shared = sqlstore.Store

var _ interface {
	persist.Store
	persist.RollbackCounter
} = (*Store)(nil)

//go:embed migrations/*.sql
var migrations embed.FS

// Open opens the store at path, creating the file and its folder and migrating the schema as needed. The caller owns
// it until Close or the end of the process, through a lock on the file path+".lock". ctx bounds the call only.
//
// A file that is not a triggerd store, or is from a newer release, is left as it is, and the error wraps
// [persist.ErrIncompatible].
func Open(ctx context.Context, path string, options Options) (*Store, error) {
	s := &Store{}
	if err := s.open(ctx, path, options); err != nil {
		_ = s.Close() // err says more
		return nil, fmt.Errorf("open SQLite store %s: %w", path, explain(err))
	}
	return s, nil
}

func (s *Store) open(ctx context.Context, given string, options Options) error {
	path, err := resolve(given, !options.ReadOnly && !options.Guest)
	if err != nil {
		return err
	}
	reads, err := connect(path, readerSettings, 4, connectHooks{before: s.inPlace})
	if err != nil {
		return err
	}
	s.db = &sqlstore.Database{
		Reads:         reads,
		Append:        s.appendThrough,
		Time:          func(t time.Time) any { return t.UnixMicro() },
		JSONElements:  "SELECT value FROM json_each($?)",
		Now:           "CAST(unixepoch('subsec') * 1000000 AS INTEGER)",
		Fault:         faultOf,
		StateQuery:    stateQuery(""),
		Migrations:    migrations,
		HasMigrations: hasMigrations,
	}
	s.shared = sqlstore.New(s.db)
	if err := identify(ctx, reads); err != nil {
		return err
	}
	if options.ReadOnly || options.Guest {
		err = s.openAsNonOwner(ctx, path)
	} else {
		s.lock, err = takeLock(path + ".lock")
	}
	if err != nil || options.ReadOnly {
		return err
	}
	hooks := connectHooks{before: s.inPlace}
	if options.OnAppend != nil {
		s.hook = &hook{onAppend: options.OnAppend, runner: sqlstore.NewHookRunner(options.OnAppendTimeout, MarkRefused)}
		hooks.after = s.hook.vetoCommits
	}
	if s.db.Writes, err = connect(path, writerSettings, 1, hooks); err != nil {
		return err
	}
	if err := useWAL(ctx, s.db.Writes); err != nil {
		return err
	}
	if s.lock != nil {
		err = s.openAsOwner(ctx, path, given)
	} else {
		err = s.db.Migrate(ctx)
	}
	if err != nil {
		return err
	}
	return s.prepare(ctx)
}

// openAsNonOwner is for a reader or a guest. It has no file checker, so only Ping notices a file that was replaced.
func (s *Store) openAsNonOwner(ctx context.Context, path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	s.db.Unchanged = func(context.Context) error {
		_, err := openedFile{databaseRole, path, info}.stat()
		return err
	}
	return s.db.Migrate(ctx) // with no way to write yet, this only checks
}

// openAsOwner starts checking the files, migrates, and starts watching for a rollback.
func (s *Store) openAsOwner(ctx context.Context, path, given string) (err error) {
	if given, err = filepath.Abs(given); err != nil {
		return err
	}
	if s.files, err = newFileChecker(ctx, s.db, s.lock, path, given); err != nil {
		return err
	}
	s.db.Files, s.db.Unchanged = s.files, s.files.unchanged
	if err := s.db.Migrate(ctx); err != nil {
		return err
	}
	// No commit is lost unless the file is replaced, so the file is both the instance and the origin.
	file := fmt.Sprint(fileNumber(s.files.database))
	s.db.StateQuery = stateQuery(file)
	s.db.Origin = func(context.Context, *sql.Tx) (string, error) { return file, nil }
	if err := s.db.PrepareState(ctx); err != nil {
		return err
	}
	return s.db.OpenHistory(ctx, s.lock.loadMemory())
}

func stateQuery(file string) string { return sqlstore.StateQuery("CAST(value AS TEXT)", "'"+file+"'") }

// inPlace keeps a new connection from opening another file by the store's name, and pairing that with this one's log.
func (s *Store) inPlace() error {
	if s.files == nil {
		return nil
	}
	return s.files.inPlace()
}

// reserve takes cursors for a batch, and gives the last ones taken before: of events, dead letters and parked messages.
const reserve = `UPDATE triggerd_counters
	SET last_event = last_event + ?1, last_dead_letter = last_dead_letter + ?2, last_parked = last_parked + ?3
	RETURNING last_event - ?1, last_dead_letter - ?2, last_parked - ?3`

func (s *Store) prepare(ctx context.Context) (err error) {
	if s.reserve, err = s.db.Writes.PrepareContext(ctx, reserve); err != nil {
		return err
	}
	if s.events, err = newInserter(ctx, s.db.Writes, sqlstore.Events); err != nil {
		return err
	}
	if s.parked, err = newInserter(ctx, s.db.Writes, sqlstore.Parked); err != nil {
		return err
	}
	s.deadLetters, err = newInserter(ctx, s.db.Writes, sqlstore.DeadLetters)
	return err
}

// Append stores a batch in one transaction, as [persist.Appender] describes.
func (s *Store) Append(ctx context.Context, batch persist.Batch) error {
	return s.appendThrough(ctx, s.db, batch)
}

// appendThrough writes through db, which is s.db or a fenced copy of it.
func (s *Store) appendThrough(ctx context.Context, db *sqlstore.Database, batch persist.Batch) error {
	if err := sqlstore.Check(batch); err != nil {
		return err
	}
	var last [3]persist.Cursor
	rollbacks := s.Rollbacks()
	err := db.Transact(ctx, func(tx *sql.Tx) error {
		reserved := tx.StmtContext(ctx, s.reserve).
			QueryRowContext(ctx, len(batch.Events), len(batch.DeadLetters), len(batch.Parked))
		if err := reserved.Scan(&last[0], &last[1], &last[2]); err != nil {
			return err
		}
		sqlstore.Number(batch, last)
		var before, after sqlstore.Script
		sqlstore.BeforeInserts(&before, batch)
		if err := before.RunIn(ctx, tx); err != nil {
			return err
		}
		if err := s.events.insert(ctx, tx, batch.Events); err != nil {
			return err
		}
		if err := s.deadLetters.insert(ctx, tx, batch.DeadLetters); err != nil {
			return err
		}
		if err := s.parked.insert(ctx, tx, batch.Parked); err != nil {
			return err
		}
		db.AfterInserts(&after, batch)
		if err := after.RunIn(ctx, tx); err != nil {
			return err
		}
		return s.hook.run(ctx, tx, batch)
	})
	if err == nil {
		db.Appended(batch, last, rollbacks)
	}
	return sqlstore.Describe("append to SQLite", err)
}

// Close releases the store and its ownership. It may be called more than once.
func (s *Store) Close() (err error) {
	s.closing.Do(func() { err = s.close() })
	return err
}

func (s *Store) close() (err error) {
	if s.files != nil {
		err = s.files.close()
		defer s.files.space.close()
	}
	if s.db != nil {
		err = errors.Join(err, s.db.Close())
	}
	if s.lock != nil {
		err = errors.Join(err, s.lock.release())
	}
	return err
}
