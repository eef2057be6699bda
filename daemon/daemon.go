// Package daemon is the triggerd command as a library, so that a program of your own can be triggerd with more kinds
// of broker.
package daemon

import (
	"fmt"
	"maps"
	"os"
	"slices"
	_ "time/tzdata" // for schedules on machines with no zone files

	"github.com/triggerd/triggerd/internal/brokers"
	"github.com/triggerd/triggerd/internal/cli"
	"github.com/triggerd/triggerd/internal/config"
	"github.com/triggerd/triggerd/internal/sinks"
)

// Options extend the daemon. With none it is the triggerd command.
type Options struct {
	// Brokers adds kinds of stream, by the key that selects each in the configuration. The function returns a pointer to
	// a new, empty struct. A built-in kind of the same name is replaced.
	Brokers map[string]func() Broker
}

// A Broker is the settings of one stream, and has one method:
//
//	Opener(Environment) (producer.Opener, error)
//
// Opener checks the settings and must connect to nothing, since `check` calls it too. A broker that keeps its
// position in Checkpoints, or cannot divide its messages among readers, also has the method Exclusive(), which is never
// called. One node of a cluster then reads the stream at a time.
//
// The daemon fills in the struct's fields by their tags, and reports mistakes with their file and line. A field may be
// a string, bool, int, time.Duration, []string, encoding.TextUnmarshaler, struct or pointer to struct. Its tags are:
//
//	key      the name, then any of these after commas: required; path, which is taken from the configuration's
//	         folder; secret, which keeps the value out of messages
//	default  the value when none is given, as it would be written
//	oneof    the values allowed, with spaces between
type Broker = config.Broker

// Environment is what the daemon gives a [Broker]. Its fields are Stream, the stream's name; Logger; MaxBodyBytes, the
// stream's limit; and Checkpoints, a producer.Checkpoints for read positions, which is nil while only checking.
type Environment = config.Environment

// Main runs the command that the process was called with, and returns its exit code. It takes over SIGINT, SIGTERM and
// SIGHUP.
func Main(options Options) int {
	kinds := slices.DeleteFunc(brokers.Kinds(), func(kind config.Kind) bool { return options.Brokers[kind.Name] != nil })
	for _, name := range slices.Sorted(maps.Keys(options.Brokers)) {
		if options.Brokers[name] == nil {
			fmt.Fprintf(os.Stderr, "triggerd: the broker kind %q has no function\n", name)
			return 2
		}
		kinds = append(kinds, config.Kind{Name: name, New: options.Brokers[name]})
	}
	return cli.Main(kinds, sinks.Kinds())
}
