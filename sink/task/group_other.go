//go:build !unix

package task

import (
	"context"
	"os"
	"os/exec"
)

// isolate does nothing, as there are no process groups here.
func isolate(*exec.Cmd) {}

// terminate kills the program alone, as there is no signal with which to ask it to stop.
func terminate(_ context.Context, program *os.Process) error { return program.Kill() }
