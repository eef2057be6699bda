// Command triggerd starts jobs from the messages of streams. Run it with --help for its commands.
package main

import (
	"os"

	"github.com/triggerd/triggerd/internal/brokers"
	"github.com/triggerd/triggerd/internal/cli"
)

func main() { os.Exit(cli.Main(brokers.Kinds())) }
