// Package kafka has the built-in kinds for Kafka. Importing it links the Kafka client.
package kafka

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Source is the source `kafka`.
func Source() kind.Kind {
	return kind.Kind(kinds.Broker("kafka", func() config.Broker { return new(kafkaSettings) }))
}

// Sink is the sink `kafka`.
func Sink() kind.Kind {
	return kind.Kind(kinds.Sink("kafka", func() config.Destination { return new(sinkSettings) }))
}
