package sink

import "testing"

// ShrinkWindow lowers the number of events that a sink holds in memory, until the test ends.
func ShrinkWindow(t *testing.T, events int) {
	t.Helper()
	usual := windowEvents
	windowEvents = events
	t.Cleanup(func() { windowEvents = usual })
}

// Held returns how many events the sink at a position has in memory.
func (d *Dispatcher) Held(position int) int { return d.followers[position].window.state().open }
