// Package kafka has the built-in kinds for Kafka. Importing it links the Kafka client.
package kafka

import (
	"github.com/triggerd/triggerd/daemon/builtin/kafka/internal/signin"
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// A Provider lets the Kafka kinds sign in with one cloud's credentials. Each comes from a package below this one, so
// that a program links only the SDKs of those that it passes. Passwords and plain OAuth need none.
type Provider signin.Provider

func unwrap(providers []Provider) (all []signin.Provider) {
	for _, provider := range providers {
		all = append(all, signin.Provider(provider))
	}
	return all
}

// Source is the source `kafka`.
func Source(providers ...Provider) kind.Kind {
	return kind.Kind(kinds.Broker("kafka", func() config.Broker { return &kafkaSettings{providers: unwrap(providers)} }))
}

// Sink is the sink `kafka`.
func Sink(providers ...Provider) kind.Kind {
	return kind.Kind(kinds.Sink("kafka", func() config.Destination { return &sinkSettings{providers: unwrap(providers)} }))
}
