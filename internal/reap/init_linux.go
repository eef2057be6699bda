package reap

import (
	"os"
	"os/signal"
	"syscall"
)

// RunUnderInit starts this program again as a child, if this process is PID 1. It then passes signals on, collects
// orphans, and returns the child's exit code, or 128 plus the signal that ended it. Otherwise it reports false.
//
// Linux does not let PID 1 end itself with a signal. The Go runtime then exits with 2 after a crash, which is also the
// code for a mistake in the configuration.
func RunUnderInit() (code int, ran bool) {
	program, err := os.Executable()
	if os.Getpid() != 1 || err != nil {
		return 0, false
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGABRT)
	defer close(signals)
	defer signal.Stop(signals)
	child, err := os.StartProcess(program, os.Args, &os.ProcAttr{
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
		// In this process's group, the child would get a terminal's Ctrl-C twice, and stop at once.
		Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	if err != nil {
		return 0, false
	}
	go func() {
		for received := range signals {
			_ = child.Signal(received) // It fails only if the child has ended.
		}
	}()
	for {
		var status syscall.WaitStatus
		// While there is a child, this can fail only by being interrupted.
		if pid, _ := syscall.Wait4(-1, &status, 0, nil); pid != child.Pid {
			continue
		}
		if status.Signaled() {
			return 128 + int(status.Signal()), true
		}
		return status.ExitStatus(), true
	}
}
