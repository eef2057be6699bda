package cli

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func inFolderOfTriggers(t *testing.T) {
	t.Helper()
	inTestFolder(t, "")
	for _, folder := range []string{"git/team", "git/.hidden", "empty"} {
		if err := os.MkdirAll(folder, 0o700); err != nil {
			t.Fatal(err)
		}
	}
	write(t, "git/many.yaml", "x-base: &base {stream: orders}\ntriggers:\n  a: *base\n  b: {<<: *base, when: body.b}\n")
	write(t, "git/team/by-file.yml", "stream: log\nto: report\n")
	write(t, "git/team/any.json", `{"name": "named", "stream": "log", "enabled": false}`)
	for _, passedOver := range []string{"git/.hidden/x.yaml", "git/.x.yaml", "git/many.test.yaml", "git/README.md"} {
		write(t, passedOver, "not: triggers")
	}
}

func TestApplyMakesTheStoredTriggersMatchTheFiles(t *testing.T) {
	inFolderOfTriggers(t)
	const all = "create a\ncreate b\ncreate by-file\ncreate named\n"
	wantText(t, operate(t, "trigger|apply|--dry-run|git", 0, "4 created", "nothing is changed"), all)
	operate(t, "resume|quiet", 1, "nothing is stored yet")
	wantText(t, operate(t, "trigger|apply|git|./git/many.yaml", 0, "4 created, 0 changed"), all)
	wantText(t, operate(t, "trigger|apply|--prune|git", 0, "4 unchanged; the store already matches"), "")

	operate(t, "pause|a|b", 0)
	write(t, "git/many.yaml", "triggers: {b: {stream: orders, when: body.c}, c: {stream: orders}}")
	wantText(t, operate(t, "trigger|apply|--dry-run|git", 0, "--prune would delete 1"), "create c\nchange b\n")
	for _, flags := range []string{"--prune|--dry-run", "--prune"} {
		wantText(t, operate(t, "trigger|apply|git|"+flags, 0, "1 created, 1 changed, 1 deleted, 2 unchanged"),
			"create c\nchange b\ndelete a\n")
	}
	operate(t, "trigger|get|a", 1, "no such trigger")
	write(t, "a.yaml", "stream: orders")
	operate(t, "trigger|apply|a.yaml", 0)
	for name, state := range map[string]string{"a": "pending", "b": "paused", "named": "disabled"} {
		if got := operate(t, "trigger|get|"+name, 0); !strings.Contains(got, `"state": "`+state) {
			t.Errorf("want %s to be %s, got %s", name, state, got)
		}
	}

	write(t, "none.yaml", "triggers: {}")
	operate(t, "trigger|apply|--prune|none.yaml", 0, "5 deleted")
}

func TestApplyStoresNothingIfAnyFileHasAMistake(t *testing.T) {
	inFolderOfTriggers(t)
	operate(t, "trigger|put|kept|--stream|log", 0)
	before := operate(t, "trigger|list|--json", 0)
	for content, phrase := range map[string]string{
		"":                                 "bad.yaml: the file is empty",
		"# triggers:":                      "bad.yaml: the file is empty",
		"trigers: {x: {stream: log}}":      `did you mean "triggers"`,
		"triggers: [x]":                    "bad.yaml:1: triggers: want",
		"triggers: {a: {stream: log}}":     `"a" is defined twice; the first is at git/many.yaml:3`,
		"triggers: {x y: {stream: log}}":   "bad.yaml:1",
		"streams: {s: {}}":                 "only triggers can be stored",
		"stream: orders\nwhen: body.a = 1": "bad.yaml:2: triggers.bad.when: column 8",
		"stream: log\nto: nowhere":         "names no sink",
		"schedule: {every: 1ms}":           "triggers.bad.schedule.every: must be 1s or more",
		"stream: ${TENANT}":                "names no stream",
		"stream: log\nemit: '\"" + strings.Repeat("x", 70_000) + "\"'": "is longer than 64 KiB",
	} {
		write(t, "bad.yaml", content)
		operate(t, "trigger|apply|--prune|git|bad.yaml", 2, phrase)
	}
	operate(t, "trigger|apply|--prune|git|absent", 2, "absent")
	operate(t, "trigger|apply|--prune|empty", 2, "empty has no .yaml, .yml or .json file")
	write(t, "blank.yaml", "triggers:\n")
	operate(t, "trigger|apply|--prune|blank.yaml", 2, "blank.yaml:1: triggers: is empty")
	operate(t, "trigger|apply|--dry-run|git|blank.yaml", 0, "4 created")
	operate(t, "trigger|apply", 2, "name a file or a folder")
	write(t, "quiet.yaml", "stream: log")
	operate(t, "trigger|apply|--prune|git|quiet.yaml", 1, `"quiet" is defined in the configuration file`)
	wantText(t, operate(t, "trigger|list|--json", 0), before)
}

func TestApplyTakesThousandsOfTriggers(t *testing.T) {
	inTestFolder(t, "")
	text := []byte("triggers:\n")
	for k := range 2000 {
		text = fmt.Appendf(text, "  t%d: {stream: orders, when: body.tenant == %d}\n", k, k)
	}
	write(t, "all.yaml", string(text))
	operate(t, "trigger|apply|all.yaml", 0, "2000 created")
	write(t, "t7.yaml", "stream: orders\nwhen: body.tenant == 7")
	operate(t, "trigger|apply|--prune|t7.yaml", 0, "1999 deleted, 1 unchanged")
}
