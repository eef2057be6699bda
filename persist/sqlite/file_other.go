//go:build !(linux || darwin || freebsd || netbsd || openbsd)

package sqlite

import (
	"io/fs"
	"os"
)

// lockLog does nothing: Windows lets nobody delete a lock file that is open.
func lockLog(*os.File) error { return nil }

func fileNumber(fs.FileInfo) uint64 { return 0 }
