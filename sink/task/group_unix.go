//go:build unix

package task

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
)

// termGrace is how long a program and its children have between SIGTERM and SIGKILL.
const termGrace = 5 * time.Second

// isolate gives a command a process group of its own. Terminating it then reaches its children too, and a Ctrl-C at the
// terminal does not reach it.
func isolate(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	dieWithParent(cmd.SysProcAttr)
}

// terminate sends SIGTERM to a program's group, and SIGKILL to whatever is left of it after termGrace, or once ctx has
// ended.
func terminate(ctx context.Context, program *os.Process) error {
	group := -program.Pid
	if err := syscall.Kill(group, syscall.SIGTERM); errors.Is(err, syscall.ESRCH) {
		return os.ErrProcessDone
	}
	ctx, cancel := context.WithTimeout(ctx, termGrace)
	defer cancel()
	for retry.Sleep(ctx, 10*time.Millisecond) == nil {
		if errors.Is(syscall.Kill(group, 0), syscall.ESRCH) {
			return nil
		}
	}
	if err := syscall.Kill(group, syscall.SIGKILL); !errors.Is(err, syscall.ESRCH) {
		return err
	}
	return nil
}
