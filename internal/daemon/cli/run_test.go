package cli

import (
	"strings"
	"testing"
)

func TestForgettingASinkSaysWhatFollows(t *testing.T) {
	t.Chdir(t.TempDir())
	callBuiltIn(t, exitSuccess, "init")
	callBuiltIn(t, exitSuccess, "run", "--drain")
	if _, said := callBuiltIn(t, exitSuccess, "sink", "forget", "big-orders"); !strings.Contains(said, "begins again") {
		t.Errorf("got %q", said)
	}
}

func TestALineInALegacyCodePageIsNamedUnlessTheFormatIsBytes(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "in.jsonl", "\"tea\"\n\n\"caf\xe9\"\n")
	write(t, "triggerd.yaml", `
streams:
  json: {file: {path: in.jsonl}}
  text: {file: {path: in.jsonl}, format: text}
  bytes: {file: {path: in.jsonl}, format: bytes}
triggers: {json: {stream: json}, text: {stream: text}, bytes: {stream: bytes}}
`)
	const reason = "line 3 is not UTF-8 at byte 5 (0xe9), and may be in a legacy code page"
	callBuiltIn(t, exitSuccess, "replay", "json", "--from", "start")
	if letters, _ := callBuiltIn(t, exitSuccess, "dead", "list"); strings.Count(letters, reason) != 1 {
		t.Errorf("after a replay: %s", letters)
	}
	events, _ := callBuiltIn(t, exitSuccess, "run", "--drain", "--print")
	letters, _ := callBuiltIn(t, exitSuccess, "dead", "list")
	if strings.Count(events, `"trigger":"bytes"`) != 2 || strings.Count(letters, reason) != 2 {
		t.Errorf("events:\n%sdead letters:\n%s", events, letters)
	}
}
