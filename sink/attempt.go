package sink

import (
	"time"

	"github.com/triggerd/triggerd/persist"
)

// An Attempt is one call of a sink.
type Attempt struct {
	Sink string
	// Events must not be changed.
	Events []persist.Event
	// Errs is nil if all were delivered, and otherwise has an element for each event.
	Errs []error
	Took time.Duration
}
