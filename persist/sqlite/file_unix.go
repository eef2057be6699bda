//go:build linux || darwin || freebsd || netbsd || openbsd

package sqlite

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// lockLog keeps a second owner out even if the lock file is deleted. A file system without such locks goes without.
func lockLog(log *os.File) error {
	if err := syscall.Flock(int(log.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return ErrLocked
	}
	return nil
}

// fileNumber tells a file from a copy of it. The device is left out, as its number can change when the machine starts.
func fileNumber(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }
