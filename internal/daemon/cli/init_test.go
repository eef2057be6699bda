package cli

import (
	"os"
	"strings"
	"testing"
)

func TestInitWritesAJobThatRuns(t *testing.T) {
	t.Chdir(t.TempDir())
	advice, _ := callBuiltIn(t, exitSuccess, "init", "my jobs/first")
	if !strings.Contains(advice, "\n  cd 'my jobs/first'\n  triggerd test ") {
		t.Errorf("got %s", advice)
	}
	t.Chdir("my jobs/first")
	if report, _ := callBuiltIn(t, exitSuccess, "test"); !strings.HasSuffix(report, "2 passed, 0 failed\n") {
		t.Errorf("got %s", report)
	}
	events, _ := callBuiltIn(t, exitSuccess, "run", "--drain", "--print")
	delivered := contentOf(t, "big-orders.jsonl")
	if strings.Count(events, "\n") != 3 || strings.Count(delivered, `"trigger":"big-order"`) != 2 {
		t.Errorf("printed:\n%sdelivered:\n%s", events, delivered)
	}
}

func TestInitWritesNothingIfAnyFileExists(t *testing.T) {
	for _, name := range []string{"triggerd.yaml", "triggerd.test.yaml", "orders.jsonl", schemaFile} {
		t.Chdir(t.TempDir())
		write(t, name, "mine")
		_, complaint := callBuiltIn(t, exitFailure, "init")
		left, err := os.ReadDir(".")
		if !strings.Contains(complaint, name+" already exists") || len(left) != 1 || contentOf(t, name) != "mine" {
			t.Errorf("%s: left %v, %v, and said %s", name, left, err, complaint)
		}
	}
	callBuiltIn(t, exitMistake, "init", "-c", "other.yaml")
	callBuiltIn(t, exitMistake, "init", "a", "b")
}

func TestFirstGuessesAreAnswered(t *testing.T) {
	t.Chdir(t.TempDir())
	if _, said := callBuiltIn(t, exitMistake, "run"); !strings.Contains(said, "-c, or start one with `triggerd init`") {
		t.Errorf("with no configuration: %s", said)
	}
	byCommand, _ := callBuiltIn(t, exitSuccess, "version")
	if byFlag, _ := callBuiltIn(t, exitSuccess, "--version"); byFlag != byCommand {
		t.Errorf("--version printed %q, want %q", byFlag, byCommand)
	}
}
