package testserver

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"time"
)

const (
	// patience bounds the wait for a server to start or to stop.
	patience = 3 * time.Minute
	// maxLogBytes is how much of the end of a log goes into an error.
	maxLogBytes = 8 << 10
)

// A Process is a running server. On Linux it dies with the process that started it.
type Process struct {
	cmd     *exec.Cmd
	logPath string
	exited  chan struct{}
}

// StartProcess starts cmd, and appends its output to the file at logPath.
func StartProcess(cmd *exec.Cmd, logPath string) (*Process, error) {
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }() // The server has its own handle.
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd)

	p := &Process{cmd: cmd, logPath: logPath, exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The signal on a parent's death is tied to the thread that started the child, so that thread must stay.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		started <- cmd.Start()
		_ = cmd.Wait() // The log says why.
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// Await calls ready until it returns nil. If the server exits or takes too long, Await kills it, and returns an error
// with the end of its log.
func (p *Process) Await(ready func() error) error {
	deadline := time.After(patience)
	for {
		err := ready()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-p.exited:
			err = errors.New("the server exited")
		case <-deadline:
			p.Kill()
		}
		return fmt.Errorf("start %s: %w\n%s", p.cmd.Path, err, p.Log())
	}
}

// Log returns the end of the server's output.
func (p *Process) Log() string {
	output, _ := os.ReadFile(p.logPath) // A log that cannot be read is shown as empty.
	return string(output[max(len(output)-maxLogBytes, 0):])
}

// Stop sends a signal and waits for the server to exit. One that takes too long is killed, and that is an error.
func (p *Process) Stop(signal os.Signal) error {
	if p.cmd.Process.Signal(signal) != nil {
		p.Kill() // It has exited, or the system has no such signal.
	}
	select {
	case <-p.exited:
		return nil
	case <-time.After(patience):
		p.Kill()
		return fmt.Errorf("%s did not stop, and was killed", p.cmd.Path)
	}
}

// Kill ends the server at once, and waits for that. It does nothing to one that has exited.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // It fails only if the process has gone.
	<-p.exited
}
