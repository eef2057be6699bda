//go:build unix

package task_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/task"
)

func TestTimeoutSendsSIGTERMFirstAndStillRefusesTheEvent(t *testing.T) {
	for name, c := range map[string]struct {
		onTerm   string
		exitCode int
	}{
		"it cleans up":  {"echo warned; exit 0", 0},
		"it carries on": {"echo warned", -1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			command := script("trap '" + c.onTerm + "' TERM; echo ready; while :; do sleep 0.05; done")
			// A run that ends before it has set its trap proves nothing, so the timeout grows until one does not.
			for timeout := 200 * time.Millisecond; ; timeout *= 2 {
				result, err := runOne(t.Context(), t, task.Config{Command: command, Timeout: timeout})
				if !errors.Is(err, task.ErrTimeout) || !sink.IsRefused(err) {
					t.Fatalf("the error is %v", err)
				}
				if !strings.Contains(string(result.Stdout), "ready") {
					continue
				}
				if !strings.Contains(string(result.Stdout), "warned") || result.ExitCode != c.exitCode {
					t.Errorf("it printed %q, and exited with %d", result.Stdout, result.ExitCode)
				}
				return
			}
		})
	}
}
