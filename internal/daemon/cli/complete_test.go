package cli

import (
	"strings"
	"testing"
)

func TestCompletion(t *testing.T) {
	t.Chdir(t.TempDir())
	// Names are offered even from a file with mistakes.
	write(t, "triggerd.yaml", "streams: {orders: , log: }\ntriggers: {big: , bad: , quiet: }\nsinks: {ops: , out: }\n")
	write(t, "other.yaml", "triggers: {other: , not valid: }")
	// The last word tells the shell to offer no files (4), files by extension (8), or folders (16).
	for line, want := range map[string]string{
		"pause ":                    "big bad quiet :4",
		"resume big b":              "bad :4",
		"pause --sink ":             "ops out :4",
		"-c other.yaml replay ":     "other :4",
		"replay -c absent.yaml ":    ":4",
		"replay big ":               ":4",
		"replay big --from ":        "start :4",
		"events --stream ":          "orders log :4",
		"dead retry --trigger q":    "quiet :4",
		"dead list --sink ":         "ops out :4",
		"sink forget ":              "ops out :4",
		"trigger get q":             "quiet :4",
		"trigger put new --to ops,": "ops,out :4",
		"trigger put new ":          "yaml yml json :8",
		"check -c ":                 "yaml yml json :8",
		"test a.yaml ":              "yaml yml json jsonl ndjson :8",
		"init ":                     ":16",
		"run ":                      ":4",
	} {
		offered, _ := callBuiltIn(t, exitSuccess, strings.Split("__complete "+line, " ")...)
		if got := strings.Join(strings.Fields(offered), " "); got != want {
			t.Errorf("%q: got %q, want %q", line, got, want)
		}
	}
}

func TestCompletionNeedsAKnownShell(t *testing.T) {
	for _, call := range [][]string{{"completion"}, {"completion", "pwsh"}} {
		if script, said := callBuiltIn(t, exitMistake, call...); script != "" || !strings.Contains(said, "powershell") {
			t.Errorf("%q printed %q, and said %q", call, script, said)
		}
	}
	if script, _ := callBuiltIn(t, exitSuccess, "completion", "bash"); !strings.Contains(script, "__start_triggerd") {
		t.Errorf("got %s", script)
	}
}
