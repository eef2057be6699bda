package persist

import (
	"context"
	"fmt"
)

// A StateSegment is one entry in the log that holds a trigger's keyed state and timers. The store does not look inside.
type StateSegment struct {
	Trigger string
	// Number is one more than that of the trigger's last segment, and starts at 1.
	Number int64
	Data   []byte
	// DropBefore has Append delete the trigger's segments with lower numbers. It is not stored.
	DropBefore int64
}

// ErrStateConflict is an [ErrRefused] for a segment whose number is not the next. It means that two processes keep the
// same trigger's state, or that one has deleted it. Appending the very same segment again is no conflict.
var ErrStateConflict = fmt.Errorf("%w: another process has changed the trigger's state", ErrRefused)

// A StateReader is a store that keeps [Batch.States]. Triggers with state need one.
type StateReader interface {
	// LoadState returns a page of a trigger's segments with numbers above after, in order. Only an empty page means
	// that there are no more.
	LoadState(ctx context.Context, trigger string, after int64) ([]StateSegment, error)
}
