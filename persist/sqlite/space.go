package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
)

const (
	// logFloor is the space that the log always keeps, in which deletions can be committed while the disk is full.
	logFloor = 4 << 20
	// reserveAhead spares most commits a call to the file system.
	reserveAhead = 1 << 20
)

var errDiskFull = errors.New("the disk is full")

// space keeps a full disk from staying full.
//
// Deleting expired events needs room in the log. The log is reused only after a checkpoint, and a checkpoint needs room
// in the database for the pages that so far are only in the log. So that room is set aside before each commit. A
// commit may then be refused, but a checkpoint cannot be.
type space struct {
	file     *os.File // the database
	log      *writeAheadLog
	pageSize int64
	// reserved is the length up to which the database has room, for as long as it stays as reservedIn describes it. A
	// checkpoint ends by truncating the file, which gives back what lay beyond.
	reserved   int64
	reservedIn fs.FileInfo
}

func newSpace(path string, log *writeAheadLog) (*space, error) {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return nil, err
	}
	_ = allocate(log.file, 0, logFloor) // a disk that is too full for it may still do
	return &space{file: file, log: log}, nil
}

// reserve sets aside room for the database as the transaction leaves it. database describes the file as it is now.
func (s *space) reserve(ctx context.Context, tx *sql.Tx, database fs.FileInfo) error {
	if s.pageSize == 0 {
		if err := tx.QueryRowContext(ctx, `PRAGMA page_size`).Scan(&s.pageSize); err != nil {
			return err
		}
	}
	var pages int64
	if err := tx.QueryRowContext(ctx, `PRAGMA page_count`).Scan(&pages); err != nil {
		return err
	}
	if s.reservedIn == nil || !s.reservedIn.ModTime().Equal(database.ModTime()) {
		s.reserved = database.Size()
	}
	s.reservedIn = database
	need := pages * s.pageSize
	if need <= s.reserved {
		return nil
	}
	var err error
	for _, end := range []int64{need + reserveAhead, need} {
		if err = allocate(s.file, s.reserved, end); err == nil {
			s.reserved = end
			break
		}
	}
	// Some file systems count an allocation as a change, and the file checker must not take it for another
	// program's.
	if info, statErr := s.file.Stat(); statErr == nil {
		s.reservedIn = info
	}
	if err != nil {
		return fmt.Errorf("%w: the database cannot grow to %d MiB: %w", errDiskFull, need>>20+1, err)
	}
	return nil
}

// free follows a write that found the disk full. It lets the log be used again, and gives back all but its floor.
func (s *space) free(ctx context.Context) {
	if info, err := s.log.file.Stat(); err == nil && info.Size() <= logFloor {
		s.log.checkpoint(ctx, "RESTART")
		return
	}
	s.log.checkpoint(ctx, "TRUNCATE")
	_ = allocate(s.log.file, 0, logFloor) // it fails only if another program has taken the space just now
}

// unclosed holds database files that cannot be closed yet. Closing a file drops every lock that SQLite has on it in
// this process, whether for another store or for the program's own connections.
var unclosed struct {
	sync.Mutex
	files []*os.File
}

// close follows the closing of the store's connections. The log is gone once every connection to a database is.
func (s *space) close() {
	unclosed.Lock()
	defer unclosed.Unlock()
	unclosed.files = slices.DeleteFunc(append(unclosed.files, s.file), func(file *os.File) bool {
		if _, err := os.Stat(file.Name() + "-wal"); err == nil {
			return false
		}
		_ = file.Close() // nothing was written through it
		return true
	})
}
