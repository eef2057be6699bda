package builtin

import (
	"strings"
	"testing"
)

func TestArgsCannotCompleteALauncher(t *testing.T) {
	for command, unfinished := range map[string]bool{
		"sh -c": true, "/bin/bash": true, "env A=b": true, "timeout 5s": true, "python3.12 -u": true,
		"nice -n 5 sh -ec": true,

		"sh ./report.sh": false, "timeout 5s ./report": false, "python3 report.py --": false, "./publish": false,
	} {
		settings := taskSettings{Command: strings.Fields(command), Args: "[event.data]"}
		if _, err := settings.command("/"); (err != nil && strings.Contains(err.Error(), "would run")) != unfinished {
			t.Errorf("%s gave %v", command, err)
		}
	}
}
