// Package testserver holds what the throw-away servers in the packages below it have in common.
package testserver

import (
	"os"
	"os/exec"
	"testing"
)

// Require returns the path of a program that the test needs. The program is a name to look for in PATH, or a path.
// If it is not installed the test is skipped with the hint, except under CI=true, where the test fails.
func Require(tb testing.TB, program, installHint string) (path string) {
	tb.Helper()
	path, err := exec.LookPath(program)
	if err == nil {
		return path
	}
	stop := tb.Skipf
	if os.Getenv("CI") == "true" {
		stop = tb.Fatalf
	}
	stop("%s is not installed: %s", program, installHint)
	return ""
}
