package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/leasedtest"
)

func TestPID1TellsACrashFromAStop(t *testing.T) {
	t.Parallel()
	// The runtime treats SIGABRT as it does a fatal error.
	for signal, want := range map[syscall.Signal]int{syscall.SIGABRT: 134, syscall.SIGTERM: 0} {
		p := daemontest.New(t, "http: {listen: '127.0.0.1:0'}\nstreams: {s: {file: {path: in}}}\ntriggers: {t: {stream: s}}")
		p.Write("in", "7\n")
		output, err := os.Create(filepath.Join(p.Dir, "printed"))
		must(t, err)
		cmd := exec.CommandContext(t.Context(), daemontest.Binary(t), "run", "--print")
		cmd.Dir, cmd.Stdout, cmd.SysProcAttr = p.Dir, output, &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
		if os.Getuid() != 0 {
			cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
			cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		}
		err = cmd.Start()
		must(t, output.Close())
		if err != nil {
			t.Skipf("this system allows no PID namespace: %v", err)
		}
		leasedtest.Await(t, "the event", func() bool {
			printed, _ := os.ReadFile(output.Name())
			return strings.Contains(string(printed), `"data":7`)
		})
		must(t, cmd.Process.Signal(signal))
		if err := cmd.Wait(); cmd.ProcessState.ExitCode() != want {
			t.Errorf("after %v it ended with %v, want code %d", signal, err, want)
		}
	}
}
