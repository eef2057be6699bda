// Package bare is the triggerd command with only the kinds that are passed to it, so that a program links only the SDKs
// that it uses. Package daemon is the same command with every built-in kind.
package bare

import (
	"fmt"
	"os"
	"strings"
	_ "time/tzdata" // for schedules on machines with no zone files

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/cli"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Main runs the command that the process was called with, and returns its exit code. It takes over SIGINT, SIGTERM and
// SIGHUP.
//
// The kinds come from package kind, and from package builtin and those below it. At least one must be a store. The
// trigger `match` is always there. If anything is wrong with the kinds, Main runs no command: it prints each fault to
// standard error, and returns 2.
func Main(all ...kind.Kind) int {
	options, err := kinds.Options(all...)
	if err != nil {
		for fault := range strings.SplitSeq(err.Error(), "\n") {
			fmt.Fprintln(os.Stderr, "triggerd:", fault)
		}
		return 2
	}
	return cli.Main(options)
}
