// Package kindtest gives tests the daemon's built-in kinds.
package kindtest

import (
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/all"
)

// BuiltIn returns the options that triggerd loads its configuration with, but no environment.
func BuiltIn() config.Options {
	options, err := kinds.Options(all.Kinds()...)
	if err != nil {
		panic(err)
	}
	return options
}
