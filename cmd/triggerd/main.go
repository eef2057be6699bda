// Command triggerd starts jobs from the messages of streams. Run it with --help for its commands.
package main

import (
	"os"
	"slices"

	"github.com/triggerd/triggerd/daemon"
	"github.com/triggerd/triggerd/internal/reap"
)

func main() {
	// This is not in daemon.Main, since whatever another program does before calling that would be done twice.
	if slices.Contains(os.Args[1:], "run") {
		if code, ran := reap.RunUnderInit(); ran {
			os.Exit(code)
		}
	}
	os.Exit(daemon.Main(daemon.Options{}))
}
