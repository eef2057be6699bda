// Package servicebus has the built-in kind for Azure Service Bus. Importing it links Azure's SDK.
package servicebus

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Source is the source `servicebus`.
func Source() kind.Kind {
	return kind.Kind(kinds.Broker("servicebus", func() config.Broker { return new(servicebusSettings) }))
}
