// Command triggerd starts jobs from the messages of streams. Run it with --help for its commands.
package main

import (
	"os"

	"github.com/triggerd/triggerd/daemon"
)

func main() { os.Exit(daemon.Main(daemon.Options{})) }
