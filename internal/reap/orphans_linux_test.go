package reap

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// The test runs itself again as PID 1 of a new namespace.
func TestPID1CollectsOrphansAndLeavesItsOwnChildrensStatus(t *testing.T) {
	if os.Getpid() != 1 {
		runAsPID1(t)
		return
	}
	ctx, stop := context.WithCancel(t.Context())
	var reaper sync.WaitGroup
	defer reaper.Wait()
	defer stop()
	reaper.Go(func() { Orphans(ctx) })

	for range 20 {
		var orphan strings.Builder
		cmd := exec.CommandContext(ctx, "sh", "-c", "sleep 0.01 & echo $!; exit 7")
		cmd.Stdout, cmd.SysProcAttr = &orphan, &syscall.SysProcAttr{Setpgid: true}
		if err := Run(cmd); cmd.ProcessState.ExitCode() != 7 {
			t.Fatalf("the child's status was lost: %v", err)
		}
		pid, _ := strconv.Atoi(strings.TrimSpace(orphan.String()))
		for deadline := time.Now().Add(time.Minute); syscall.Kill(pid, 0) == nil; time.Sleep(time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("process %d is still there", pid)
			}
		}
	}
}

func runAsPID1(t *testing.T) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
	}
	output, err := cmd.CombinedOutput()
	if _, ran := errors.AsType[*exec.ExitError](err); ran {
		t.Fatalf("%v:\n%s", err, output)
	}
	if err != nil {
		t.Skipf("this system allows no PID namespace: %v", err)
	}
}
