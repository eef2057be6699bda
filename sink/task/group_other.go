//go:build !unix

package task

import "os/exec"

// isolate leaves cancelling to kill the program alone, as there are no process groups here.
func isolate(*exec.Cmd) {}
