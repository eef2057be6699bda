//go:build unix

package sqlite

import (
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore/storebench"
	"github.com/triggerd/triggerd/persist"
)

func add(t *testing.T, store *Store, first, count int) error {
	t.Helper()
	return store.Append(t.Context(), persist.Batch{Events: storebench.Events(first, count)})
}

// backUp returns the path of a copy of the store.
func backUp(t *testing.T, path string) string {
	t.Helper()
	backup := newPath(t)
	execute(t, path, "VACUUM INTO '"+backup+"'")
	return backup
}

// overwrite copies one file into another, which stays the same file.
func overwrite(to, from string) error {
	content, err := os.ReadFile(from)
	return errors.Join(err, os.WriteFile(to, content, 0o600))
}

func halve(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return os.Truncate(path, info.Size()/2)
}

func TestNothingIsStoredOnceTheFilesAreLost(t *testing.T) {
	type files struct{ db, backup string }
	for name, harm := range map[string]func(files) error{
		"folder deleted":       func(f files) error { return os.RemoveAll(filepath.Dir(f.db)) },
		"folder moved":         func(f files) error { return os.Rename(filepath.Dir(f.db), filepath.Dir(f.db)+".old") },
		"database deleted":     func(f files) error { return os.Remove(f.db) },
		"database moved":       func(f files) error { return os.Rename(f.db, f.db+".old") },
		"database replaced":    func(f files) error { return os.Rename(f.backup, f.db) },
		"database overwritten": func(f files) error { return overwrite(f.db, f.backup) },
		"database emptied":     func(f files) error { return os.Truncate(f.db, 0) },
		"database halved":      func(f files) error { return halve(f.db) },
		"log deleted":          func(f files) error { return os.Remove(f.db + "-wal") },
		"log emptied":          func(f files) error { return os.Truncate(f.db+"-wal", 0) },
		"log halved":           func(f files) error { return halve(f.db + "-wal") },
		"log's index deleted":  func(f files) error { return os.Remove(f.db + "-shm") },
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			store, err := Open(t.Context(), path, Options{})
			must(t, err)
			defer store.Close() //nolint:errcheck // its files are damaged
			backup := backUp(t, path)
			must(t, add(t, store, 0, 2000))
			execute(t, path, "PRAGMA wal_checkpoint(TRUNCATE)")
			must(t, add(t, store, 2000, 100))

			must(t, harm(files{path, backup}))
			for _, err := range []error{
				add(t, store, 3000, 1), store.Ping(t.Context()), add(t, store, 3000, 1),
				store.SaveCheckpoint(t.Context(), "file", []byte("7")), store.SaveCursor(t.Context(), "sink", 1),
			} {
				if !errors.Is(err, persist.ErrReplaced) {
					t.Fatalf("got %v, want ErrReplaced", err)
				}
			}
		})
	}
}

func TestCommitFailsIfTheLogIsCutDuringItsTransaction(t *testing.T) {
	for name, cut := range map[string]func(string) error{
		"emptied": func(log string) error { return os.Truncate(log, 0) }, "halved": halve, "deleted": os.Remove,
	} {
		path := newPath(t)
		store := open(t, path, Options{})
		must(t, add(t, store, 0, 500))
		err := store.db.Transact(t.Context(), func(tx *sql.Tx) error {
			_, err := tx.ExecContext(t.Context(), `INSERT INTO triggerd_readers VALUES ('sink', 1)`)
			return errors.Join(err, cut(path+"-wal"))
		})
		if !errors.Is(err, persist.ErrReplaced) {
			t.Errorf("with the log %s, the commit gave %v", name, err)
		}
	}
}

func TestWhatADeletedLogHeldIsSaved(t *testing.T) {
	path := newPath(t)
	store := open(t, path, Options{})
	must(t, add(t, store, 0, 5))
	must(t, os.Remove(path+"-wal"))
	if err := store.Ping(t.Context()); !errors.Is(err, persist.ErrReplaced) {
		t.Fatalf("got %v, want ErrReplaced", err)
	}
	afterCrash := newPath(t)
	must(t, overwrite(afterCrash, path))
	expectEvents(t, open(t, afterCrash, Options{}), 5)
}

func TestDeletedLockFileLetsNoSecondOwnerIn(t *testing.T) {
	path := newPath(t)
	store := open(t, path, Options{})
	for n := range 2 {
		must(t, os.Remove(path+".lock"))
		if _, err := Open(t.Context(), path, Options{}); !errors.Is(err, ErrLocked) {
			t.Fatalf("a second owner got %v, want ErrLocked", err)
		}
		must(t, add(t, store, n, 1))
		if _, err := takeLock(path + ".lock"); !errors.Is(err, ErrLocked) {
			t.Fatalf("the owner has not locked the new file: %v", err)
		}
	}
}

func TestOwnerOfALostStoreKeepsOthersOut(t *testing.T) {
	path := newPath(t)
	store := open(t, path, Options{})
	must(t, errors.Join(os.RemoveAll(filepath.Dir(path)), os.Mkdir(filepath.Dir(path), 0o700)))
	if err := store.Ping(t.Context()); !errors.Is(err, persist.ErrReplaced) {
		t.Fatalf("got %v, want ErrReplaced", err)
	}
	if _, err := Open(t.Context(), path, Options{}); !errors.Is(err, ErrLocked) {
		t.Fatalf("a second owner got %v, want ErrLocked", err)
	}
}

func TestOtherProgramsMayMaintainTheFiles(t *testing.T) {
	path := newPath(t)
	store := open(t, path, Options{})
	for n, statement := range []string{
		"PRAGMA wal_checkpoint(PASSIVE)", "PRAGMA wal_checkpoint(RESTART)", "PRAGMA wal_checkpoint(TRUNCATE)",
		"DELETE FROM triggerd_events; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)", "ANALYZE",
	} {
		must(t, add(t, store, n*1000, 1000))
		execute(t, path, statement)
		must(t, store.Ping(t.Context()))
	}
	must(t, os.Chtimes(path, time.Time{}, time.Now().Add(-time.Hour)))
	must(t, add(t, store, 9000, 1))
	if store.Rollbacks() != 0 {
		t.Error("a rollback was counted")
	}
}

func TestLogThatAnotherProgramRestartsIsNotTakenForDamaged(t *testing.T) {
	path := newPath(t)
	store := open(t, path, Options{})
	other, err := connect(path, "_pragma=busy_timeout(10000)&_pragma=synchronous(OFF)", 1, connectHooks{})
	must(t, err)
	defer func() { must(t, other.Close()) }()
	written := make(chan error, 1)
	go func() {
		var err error
		for n := 0; n < 5000 && err == nil; n++ {
			_, err = other.ExecContext(t.Context(), `PRAGMA wal_checkpoint(PASSIVE);
				REPLACE INTO triggerd_checkpoints (name, value) VALUES ('other', randomblob(?))`, 100+n%5*4000)
		}
		written <- err
	}()
	for len(written) == 0 && err == nil {
		err = store.Ping(t.Context())
	}
	must(t, errors.Join(err, <-written))
}

func TestRestoreBetweenRunsReusesNoCursorAndIsNoticed(t *testing.T) {
	for name, restore := range map[string]func(path, backup string) error{
		"in place": overwrite,
		"without the lock file": func(path, backup string) error {
			return errors.Join(os.Rename(backup, path), os.Remove(path+".lock"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			store := open(t, path, Options{})
			must(t, add(t, store, 0, 10))
			backup := backUp(t, path)
			must(t, add(t, store, 10, 50))
			must(t, store.Close())

			store = open(t, path, Options{})
			last, err := store.LastCursor(t.Context())
			if _, notice := store.db.History.Notices(); err != nil || last != 60 || notice.Text != "" {
				t.Fatalf("an ordinary start gave cursor %d, %v and the notice %q", last, err, notice.Text)
			}
			must(t, errors.Join(store.Close(), restore(path, backup)))

			store = open(t, path, Options{})
			must(t, add(t, store, 100, 80))
			if events, err := store.Events(t.Context(), persist.Query{After: last}); err != nil || len(events) != 80 {
				t.Errorf("a reader at the old end gets %d of the 80 new events (%v)", len(events), err)
			}
			if _, notice := store.db.History.Notices(); notice.Text == "" {
				t.Error("there is no notice")
			}
		})
	}
}
