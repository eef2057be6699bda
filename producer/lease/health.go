package lease

import (
	"log/slog"
	"time"
)

// An activity is a kind of call, which can fail while the others work.
type activity int

// The activities, in the order in which their errors explain one another.
const (
	inspecting activity = iota
	receiving
	renewing
	settling
	deadLettering
	activities
)

// health keeps the error of each activity until that activity has recovered. The window's lock guards it.
type health struct {
	logger *slog.Logger
	errs   [activities]error
	// failing counts the held deliveries for which the activity last failed. While there are any, a success for other
	// deliveries does not clear the error.
	failing [activities]int
	// keepUntil is when a delivery that failed, and has since been given up, should have come back to be tried again.
	keepUntil [activities]time.Time
}

// report records how an activity last went, and logs the first error of a run.
func (h *health) report(a activity, err error) {
	if err != nil && h.errs[a] == nil {
		h.logger.Warn("a request to the broker failed and will be retried", "error", err)
	}
	if err != nil || h.failing[a] == 0 {
		h.errs[a] = err
	}
}

// reportFor is report for one delivery of a batch.
func (h *health) reportFor(d *deliveryState, a activity, err error) {
	if d.failed[a] {
		h.failing[a]--
	}
	d.failed[a] = err != nil
	if d.failed[a] {
		h.failing[a]++
	}
	h.report(a, err)
}

// forget takes a delivery out of the counts. Its errors stay for as long as it may take to come back.
func (h *health) forget(d *deliveryState, returnsWithin time.Duration) {
	for a, failed := range d.failed {
		if failed {
			h.failing[a]--
			h.keepUntil[a] = later(h.keepUntil[a], time.Now().Add(returnsWithin))
		}
	}
}

// expire clears the errors that no retry is left to clear, as when the message has gone to another consumer.
func (h *health) expire(now time.Time) {
	for a := renewing; a < activities; a++ {
		if h.failing[a] == 0 && now.After(h.keepUntil[a]) {
			h.errs[a] = nil
		}
	}
}

func (h *health) err() error {
	for _, err := range h.errs {
		if err != nil {
			return err
		}
	}
	return nil
}
