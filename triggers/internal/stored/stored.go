// Package stored rebuilds what a parked message or a dead letter had before it was stored.
package stored

import (
	"strings"

	"github.com/triggerd/triggerd/producer"
)

// WithParent gives a part its parent, of which the store keeps only the body, and returns it. A nil body is no parent.
func WithParent(part *producer.Message, body []byte) *producer.Message {
	if body != nil {
		part.Parent = part.With(part.Key, body)
		_, part.Parent.ID, _ = strings.Cut(part.ID, "/")
	}
	return part
}
