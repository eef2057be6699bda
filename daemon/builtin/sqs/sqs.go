// Package sqs has the built-in kind for Amazon SQS. Importing it links the AWS SDK.
package sqs

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
)

// Source is the source `sqs`.
func Source() kind.Kind {
	return kind.Kind(kinds.Broker("sqs", func() config.Broker { return new(sqsSettings) }))
}
