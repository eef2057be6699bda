package monitor

import (
	"fmt"
	"time"

	"github.com/triggerd/triggerd/triggers/internal/progress"
)

// The keys of a monitor's warnings.
const (
	progressWarning     = "progress"
	waitingTimerWarning = "timers"
	earlyTimerWarning   = "early timers"
	reusedIDWarning     = "reused ID"
)

const (
	// longWait is how long timers wait for their stream before that is worth a warning.
	longWait = time.Minute
	// earlyTimerShownFor is how long a timer that fired ahead of its stream stays among the warnings.
	earlyTimerShownFor = time.Hour
)

// NoteReusedID warns that the stream's identity does not tell messages apart.
func (m *Monitor) NoteReusedID(id string) {
	m.warnings.Warn(reusedIDWarning, fmt.Sprintf("messages with different bodies have the id %.100q; all but the first "+
		"are taken for copies, and fire nothing", id))
}

// NoteEarlyTimer warns that a trigger's timer fired before the stream had caught up to it.
func (m *Monitor) NoteEarlyTimer(trigger string, maxKeys int) {
	// This may be called for every message of a backlog, so the warning is renewed only once a second.
	if last := m.earlyTimerAt.Load(); last != nil && time.Since(*last) < time.Second {
		return
	}
	m.earlyTimerAt.Store(new(time.Now()))
	m.warnings.Warn(earlyTimerWarning, fmt.Sprintf("trigger %q reached its limit of %d keys while it was behind, so "+
		"overdue timers fired before it had caught up, which can split a burst; raise max_keys", trigger, maxKeys))
}

func (m *Monitor) expireEarlyTimerWarning() {
	if last := m.earlyTimerAt.Load(); last != nil && time.Since(*last) >= earlyTimerShownFor {
		m.warnings.Clear(earlyTimerWarning)
	}
}

// checkProgressSupport warns if timers depend on a source that cannot say how far it has caught up.
func (m *Monitor) checkProgressSupport() {
	support := m.progress.Position().Support
	switch {
	case support == progress.None && m.config.Triggers.HasTimers():
		m.warnings.Warn(progressWarning, "the source does not report how far it has caught up, so timers follow the "+
			"clock alone: an outage or a backlog can cause a false silence, expiry or end of a burst")
	case support == progress.WhenEmpty && m.config.Triggers.HasTimers():
		m.warnings.Warn(progressWarning, "the source does not report how far it has caught up, so a silence is declared "+
			"only while the stream is empty, and a backlog can cause a false expiry or end of a burst")
	default:
		m.warnings.Clear(progressWarning)
	}
}

// checkWaitingTimers warns if timers have waited long for the stream. Time before the run began does not count.
func (m *Monitor) checkWaitingTimers(runningSince time.Time) {
	awaited := m.progress.Awaited()
	if awaited.IsZero() || min(time.Since(awaited), time.Since(runningSince)) < longWait {
		m.warnings.Clear(waitingTimerWarning)
		return
	}
	m.warnings.Warn(waitingTimerWarning,
		"timers are more than a minute overdue, because they wait for the stream to catch up")
}
