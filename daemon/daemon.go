// Package daemon is the triggerd command as a library, so that a program of your own can be triggerd with more kinds
// of source, sink and trigger. Package kind makes those.
//
// Importing this package links every built-in kind, with its SDK. Package bare is the same command without them.
package daemon

import (
	"maps"
	"slices"

	"github.com/triggerd/triggerd/daemon/bare"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/all"
)

// Options extend the daemon. With none it is the triggerd command.
type Options struct {
	// Brokers adds kinds of stream, by the key that selects each in the configuration. The function returns a pointer to
	// a new, empty struct. A built-in kind of the same name is replaced.
	Brokers map[string]func() Broker
	// Kinds adds kinds of source, sink and trigger. A built-in kind of the same role and name is replaced.
	Kinds []kind.Kind
}

// Main runs the command that the process was called with, and returns its exit code. It takes over SIGINT, SIGTERM and
// SIGHUP. If anything is wrong with the options, it runs no command: it prints each fault to standard error, and
// returns 2.
func Main(options Options) int {
	var own []kind.Kind
	for _, name := range slices.Sorted(maps.Keys(options.Brokers)) {
		own = append(own, kindOf(name, options.Brokers[name]))
	}
	return bare.Main(kinds.Extend(all.Kinds(), append(own, options.Kinds...))...)
}
