//go:build !windows

package file

import (
	"os"
	"syscall"
)

func openShared(path string) (*os.File, error) { return os.Open(path) }

// identify leaves out the device, whose number can change between boots.
func identify(file *os.File) (fileID, error) {
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	return fileID(info.Sys().(*syscall.Stat_t).Ino), nil
}
