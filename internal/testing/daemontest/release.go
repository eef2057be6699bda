package daemontest

import (
	"os/exec"
	"path/filepath"
	"testing"
)

// Format2 is the commit of the release that wrote the store's format 2.
const Format2 = "852a189"

// BuildCommit builds triggerd as it was at a commit, and returns its path. It skips the test where the source has come
// without its history.
func BuildCommit(t testing.TB, commit string) string {
	t.Helper()
	dir := t.TempDir()
	run := func(in string, args ...string) error {
		command := exec.CommandContext(t.Context(), args[0], args[1:]...)
		command.Dir = in
		output, err := command.CombinedOutput()
		if err != nil {
			t.Logf("%q: %s", args, output)
		}
		return err
	}
	root, err := exec.CommandContext(t.Context(), "git", "rev-parse", "--show-cdup").Output()
	archive := filepath.Join(dir, "source.tar")
	if err != nil || run(string(root[:len(root)-1]), "git", "archive", "--output", archive, commit) != nil {
		t.Skipf("this test needs commit %s from the repository's history", commit)
	}
	binary := filepath.Join(dir, "triggerd")
	if run(dir, "tar", "-xf", archive) != nil || run(dir, append(buildCommand(binary), "./cmd/triggerd")...) != nil {
		t.Fatalf("cannot build commit %s", commit)
	}
	return binary
}
