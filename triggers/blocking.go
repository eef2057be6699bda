package triggers

import (
	"errors"
	"fmt"
	"strings"
)

// Where the store cannot park, a trigger that takes no messages blocks its stream. This file makes that visible.

// maxNamedBlockers bounds the triggers that a stream's error names.
const maxNamedBlockers = 5

// checkBlocking is called by the watchdog, which says whether it has found the trigger slow.
func (w *worker) checkBlocking(slow bool) {
	c := w.subscription.consumer.Load()
	w.noteBlocking(c != nil && (c.isParking() || slow && c.isCalling()) && c.keepsMessageWaiting())
}

// noteBlocking records whether the trigger is blocking its stream, and logs when it begins to.
func (w *worker) noteBlocking(blocking bool) {
	was := w.blocking.Load()
	w.blocking.Store(blocking)
	if blocking && !was {
		w.logger().Warn("trigger is holding up its stream, because the store cannot park its messages",
			"reason", w.blockingReason())
	}
}

func (w *worker) blockingReason() string {
	if status := w.status(0); status.Reason != "" {
		return status.Reason
	}
	return w.slowReason()
}

// blockers returns the names of the triggers that are blocking the stream, and an error that gives their reasons.
func (s *stream) blockers() (names []string, err error) {
	if s.env.canPark() {
		return nil, nil
	}
	var reasons []string
	for w := range s.workers.all() {
		if !w.blocking.Load() {
			continue
		}
		names = append(names, w.name)
		if len(names) <= maxNamedBlockers {
			reasons = append(reasons, fmt.Sprintf("trigger %q (%s)", w.name, w.blockingReason()))
		}
	}
	if len(names) == 0 {
		return nil, nil
	}
	if more := len(names) - len(reasons); more > 0 {
		reasons = append(reasons, fmt.Sprintf("and %d more", more))
	}
	return names, fmt.Errorf("stream %q: %w, so it is held up by %s", s.name, errCannotPark, strings.Join(reasons, ", "))
}

var errCannotPark = errors.New("the store cannot park messages")
