// Package pubsub has the built-in kind for Google Cloud Pub/Sub. Importing it links Google's SDK.
package pubsub

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Source is the source `pubsub`.
func Source() kind.Kind {
	return kind.Kind(kinds.Broker("pubsub", func() config.Broker { return new(pubsubSettings) }))
}
