// Package testserver holds what the throw-away servers in the packages below it have in common.
package testserver

import (
	"os"
	"os/exec"
	"testing"
)

// Require returns the path of a program that the test needs. The program is a name to look for in PATH, or a path.
// If it is not installed the test is skipped with the hint, except under CI=true, where the test fails.
func Require(t testing.TB, program, installHint string) (path string) {
	t.Helper()
	path, err := exec.LookPath(program)
	if err == nil {
		return path
	}
	stop := t.Skipf
	if os.Getenv("CI") == "true" {
		stop = t.Fatalf
	}
	stop("%s is not installed: %s", program, installHint)
	return ""
}
