// Package daemon is the triggerd command as a library, so that a program of your own can be triggerd with more kinds
// of broker.
package daemon

import (
	"fmt"
	"maps"
	"os"
	"slices"
	_ "time/tzdata" // for schedules on machines with no zone files

	"github.com/triggerd/triggerd/internal/daemon/cli"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/brokers"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinks"
	"github.com/triggerd/triggerd/internal/daemon/kinds/triggerkinds"
)

// Options extend the daemon. With none it is the triggerd command.
type Options struct {
	// Brokers adds kinds of stream, by the key that selects each in the configuration. The function returns a pointer to
	// a new, empty struct. A built-in kind of the same name is replaced.
	Brokers map[string]func() Broker
}

// Main runs the command that the process was called with, and returns its exit code. It takes over SIGINT, SIGTERM and
// SIGHUP.
func Main(options Options) int {
	kinds := slices.DeleteFunc(brokers.Kinds(), func(kind config.Kind) bool { return options.Brokers[kind.Name] != nil })
	for _, name := range slices.Sorted(maps.Keys(options.Brokers)) {
		if options.Brokers[name] == nil {
			fmt.Fprintf(os.Stderr, "triggerd: the broker kind %q has no function\n", name)
			return 2
		}
		kinds = append(kinds, kindOf(name, options.Brokers[name]))
	}
	return cli.Main(kinds, triggerkinds.Kinds(), sinks.Kinds())
}
