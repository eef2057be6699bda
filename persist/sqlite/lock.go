package sqlite

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/gofrs/flock"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// A lockFile makes its holder the owner of a store. It also keeps the owner's memory of the store between runs, which
// shows whether an older copy has been put in the store's place meanwhile.
type lockFile struct {
	lock *flock.Flock
	info fs.FileInfo
	// remembered is what the file holds, as far as this process knows.
	remembered sqlstore.Memory
}

func takeLock(path string) (*lockFile, error) {
	lock := flock.New(path)
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("take its lock: %w", err)
	}
	if !locked {
		return nil, ErrLocked
	}
	info, err := lock.Stat()
	if err != nil {
		return nil, errors.Join(err, lock.Unlock())
	}
	return &lockFile{lock: lock, info: info}, nil
}

// keep takes the lock again if its file has been deleted or replaced.
func (l *lockFile) keep() error {
	if info, err := os.Stat(l.lock.Path()); err == nil && os.SameFile(info, l.info) {
		return nil
	}
	again, err := takeLock(l.lock.Path())
	if err != nil {
		return fmt.Errorf("its .lock file was deleted or replaced: %w", err)
	}
	err = l.release()
	*l = *again
	return err
}

// release leaves the file: deleting it would let two processes each lock a file of that name.
func (l *lockFile) release() error { return l.lock.Unlock() }

// loadMemory returns nothing if the file is new, or cannot be read.
func (l *lockFile) loadMemory() sqlstore.Memory {
	text, err := os.ReadFile(l.lock.Path())
	if err != nil || json.Unmarshal(text, &l.remembered) != nil {
		l.remembered = sqlstore.Memory{}
	}
	return l.remembered
}

// saveMemory does not sync and may fail, since an older memory, or none, can only miss a restore. It overwrites the
// file in place, which needs no space on a full disk.
func (l *lockFile) saveMemory(memory sqlstore.Memory) {
	const size = 512
	if memory == l.remembered {
		return
	}
	file, err := os.OpenFile(l.lock.Path(), os.O_WRONLY, 0)
	if err != nil {
		return
	}
	text, _ := json.Marshal(memory) // it holds only text and numbers
	_, err = file.Write(append(text, bytes.Repeat([]byte(" "), max(size-len(text), 0))...))
	if errors.Join(err, file.Close()) == nil {
		l.remembered = memory
	}
}
