// Package testserver holds what the throw-away servers in the packages below it have in common.
package testserver

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// InstallHint says how to get the servers that [Installed] looks for.
const InstallHint = "run `make test-servers`"

// Require returns the path of a program that the test needs. The program is a name to look for in PATH, or a path.
// If it is not installed the test is skipped with the hint, except under CI=true, where the test fails.
func Require(tb testing.TB, program, installHint string) (path string) {
	tb.Helper()
	path, err := exec.LookPath(program)
	if err != nil {
		Missing(tb, program, installHint)
	}
	return path
}

// Missing skips a test that needs something which is not installed. Under CI=true it fails the test.
func Missing(tb testing.TB, what, installHint string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("%s is not installed: %s", what, installHint)
	}
	tb.Skipf("%s is not installed: %s", what, installHint)
}

// Real reports whether this is a run of `make test-real`, in which tests use real servers in place of emulators.
func Real() bool { return os.Getenv("TRIGGERD_TEST_REAL") != "" }

// RequireReal skips the test outside `make test-real`.
func RequireReal(tb testing.TB) {
	tb.Helper()
	if !Real() {
		tb.Skip("this test needs a real server, and runs in `make test-real`")
	}
}

// RequireSoak skips the test outside `make soak`.
func RequireSoak(tb testing.TB) {
	tb.Helper()
	if os.Getenv("TRIGGERD_TEST_SOAK") == "" {
		tb.Skip("this test is long, and runs in `make soak`")
	}
}

// Installed returns the path at which tools/servers/install puts a file of a server, whether or not it is there.
func Installed(server, path string) string {
	root := os.Getenv("TRIGGERD_TEST_SERVERS")
	if root == "" {
		root = filepath.Join(os.Getenv("HOME"), ".cache", "triggerd", "servers")
	}
	return filepath.Join(root, server, path)
}
