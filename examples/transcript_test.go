package examples_test

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// anyText matches any part of a line of output. On a line of its own, it matches any number of further lines.
const anyText = "…"

// A step is a command that a page shows, and the standard output that the page shows for it.
type step struct {
	command string
	output  []string
}

// blockLines returns the lines of all the page's code blocks in one language.
func blockLines(page, language string) []string {
	var lines []string
	for _, block := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```$").FindAllStringSubmatch(page, -1) {
		lines = append(lines, linesOf(block[1])...)
	}
	return lines
}

func linesOf(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}

// transcriptOf reads the page's console blocks, in which a command starts with "$ ".
func transcriptOf(t *testing.T, page string) []step {
	t.Helper()
	var steps []step
	for _, line := range blockLines(page, "console") {
		command, isCommand := strings.CutPrefix(line, "$ ")
		switch {
		case isCommand:
			steps = append(steps, step{command: command})
		case len(steps) == 0:
			t.Fatalf("a console block starts with %q, which is not a command", line)
		default:
			last := &steps[len(steps)-1]
			last.output = append(last.output, line)
		}
	}
	return steps
}

// A shell runs commands in dir, with the folder of programs first on the PATH.
type shell struct {
	dir, programs string
	env           []string
}

// follow runs the steps as one script, so that cd and export carry over. Each must succeed and print its output.
func (s shell) follow(t *testing.T, steps []step) {
	t.Helper()
	const separator = "-- end of step --"
	var script, log strings.Builder
	for _, step := range steps {
		script.WriteString(step.command + " || exit\necho '" + separator + "'\n")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	sh := exec.CommandContext(ctx, "sh", "-c", script.String())
	sh.Dir, sh.Stderr, sh.WaitDelay = s.dir, &log, time.Second
	// The rest of the environment is left out, as a developer's own variables could change a configuration.
	sh.Env = append(slices.Clone(s.env),
		"PATH="+s.programs+string(os.PathListSeparator)+os.Getenv("PATH"),
		"HOME="+s.dir,
		"GORACE=halt_on_error=1 atexit_sleep_ms=0")
	printed, err := sh.Output()
	outputs := strings.Split(string(printed), separator+"\n")
	if err != nil {
		failed := min(len(outputs), len(steps)) - 1
		t.Fatalf("%s: %v\n%s%s", steps[failed].command, err, outputs[failed], &log)
	}
	for i, step := range steps {
		wantLines(t, step.command, linesOf(outputs[i]), step.output)
	}
}

// wantLines checks that each pattern matches a line of its own, in any order, and that no line is left over.
func wantLines(t *testing.T, what string, lines, patterns []string) {
	t.Helper()
	unmatched := slices.Clone(lines)
	for _, pattern := range patterns {
		if pattern == anyText {
			continue
		}
		wanted := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), anyText, ".*") + "$")
		at := slices.IndexFunc(unmatched, wanted.MatchString)
		if at < 0 {
			t.Errorf("%s: no line matches\n%s\namong\n%s", what, pattern, strings.Join(unmatched, "\n"))
			return
		}
		unmatched = slices.Delete(unmatched, at, at+1)
	}
	if len(unmatched) > 0 && !slices.Contains(patterns, anyText) {
		t.Errorf("%s: the page does not show\n%s", what, strings.Join(unmatched, "\n"))
	}
}
