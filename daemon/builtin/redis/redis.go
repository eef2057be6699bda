// Package redis has the built-in kinds for Redis. Importing it links the Redis client.
package redis

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Source is the source `redis`.
func Source() kind.Kind {
	return kind.Kind(kinds.Broker("redis", func() config.Broker { return new(redisSettings) }))
}

// Sink is the sink `redis`.
func Sink() kind.Kind {
	return kind.Kind(kinds.Sink("redis", func() config.Destination { return new(sinkSettings) }))
}
