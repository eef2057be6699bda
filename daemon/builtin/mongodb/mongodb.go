// Package mongodb has the built-in kind for MongoDB. Importing it links the MongoDB driver.
package mongodb

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Sink is the sink `mongodb`.
func Sink() kind.Kind {
	return kind.Kind(kinds.Sink("mongodb", func() config.Destination { return new(sinkSettings) }))
}
