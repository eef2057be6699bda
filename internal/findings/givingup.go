package findings

import (
	"fmt"
	"strings"
)

// A sink has a problem once it has given up on this many events in a row, or on fewer if it has never delivered one.
const (
	givingUpRun      = 10
	firstGivingUpRun = 3
)

const givingUpPrefix = "it has given up on its last "

// AppendGivingUp adds to a sink's problems that it refuses every event, if it does. cause is that of the latest, or nil
// if it is not known.
func AppendGivingUp(problems []string, run, delivered int64, cause error) []string {
	if run < firstGivingUpRun || run < givingUpRun && delivered > 0 {
		return problems
	}
	text := fmt.Sprintf("%s%d events, and delivered none of them", givingUpPrefix, run)
	if cause != nil {
		text += fmt.Sprintf("; the latest: %.500v", cause)
	}
	return append(problems, text)
}

// IsGivingUp recognises the problem that AppendGivingUp adds.
func IsGivingUp(problem string) bool { return strings.HasPrefix(problem, givingUpPrefix) }
