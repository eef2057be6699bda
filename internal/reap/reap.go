// Package reap collects the orphaned processes that Linux gives to PID 1, as which a program runs in a container.
package reap

import (
	"os/exec"
	"sync"
)

var (
	// starting is held for reading from before a child is started until it is in awaited.
	starting sync.RWMutex
	// awaited has the IDs of the children whose exit status a call of Run is waiting for.
	awaited sync.Map
)

// Run is [exec.Cmd.Run] for a child whose exit status [Orphans] must not take.
func Run(cmd *exec.Cmd) error {
	if err := start(cmd); err != nil {
		return err
	}
	defer awaited.CompareAndDelete(cmd.Process.Pid, cmd)
	return cmd.Wait()
}

func start(cmd *exec.Cmd) error {
	starting.RLock()
	defer starting.RUnlock()
	if err := cmd.Start(); err != nil {
		return err
	}
	awaited.Store(cmd.Process.Pid, cmd)
	return nil
}
