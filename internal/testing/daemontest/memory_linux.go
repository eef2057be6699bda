package daemontest

import (
	"fmt"
	"os"
	"strings"
)

// PeakMiB returns the most resident memory that the running process has had.
func (p *Process) PeakMiB() int {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.command.Process.Pid))
	if err != nil {
		p.t.Fatal(err)
	}
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kibibytes int
	if _, err := fmt.Sscan(peak, &kibibytes); err != nil {
		p.t.Fatal(err)
	}
	return kibibytes >> 10
}
