package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestMain lets the test binary stand in for the command.
func TestMain(m *testing.M) {
	if os.Getenv("RUN_AS_DAEMON") != "" {
		main()
	}
	os.Exit(m.Run())
}

func TestSpoolStreamFiresTriggers(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{
		"triggerd.yaml": "streams: {jobs: {spool: {dir: .}}}\ntriggers: {any: {stream: jobs}}\n",
		"1.msg":         `{"job":1}`,
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	command := exec.CommandContext(t.Context(), self, "run", "--drain", "--print")
	command.Dir, command.Env, command.Stderr = dir, append(os.Environ(), "RUN_AS_DAEMON=1"), t.Output()
	if printed, err := command.Output(); err != nil || !strings.Contains(string(printed), `"data":{"job":1}`) {
		t.Fatalf("printed %q, with error %v", printed, err)
	}
	if _, err := os.Stat(filepath.Join(dir, "1.msg")); err == nil {
		t.Error("the message was not committed")
	}
}
