//go:build unix

package task

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
)

// isolate gives a command a process group of its own. Cancelling then kills its children too, and a Ctrl-C at the
// terminal does not reach it.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	dieWithParent(cmd.SysProcAttr)
	cmd.Cancel = func() error {
		err := syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		if errors.Is(err, syscall.ESRCH) {
			return os.ErrProcessDone
		}
		return err
	}
}
