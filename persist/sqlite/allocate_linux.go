package sqlite

import (
	"errors"
	"os"
	"syscall"
)

// allocate sets aside disk space for a range of a file, without changing its length. It fails only for lack of space.
func allocate(file *os.File, from, to int64) error {
	const keepSize = 1 // FALLOC_FL_KEEP_SIZE
	err := syscall.Fallocate(int(file.Fd()), keepSize, from, to-from)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return err
	}
	return nil
}
