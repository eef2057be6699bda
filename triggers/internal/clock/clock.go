// Package clock notices when the machine's wall clock is stepped, by comparing it with the monotonic clock.
//
// Timers are stored as wall-clock times, so a step would make them early or late. Their owner therefore keeps reading
// the time as it was before the step, by the offset that it last applied, until it has moved them.
package clock

import (
	"sync/atomic"
	"time"
)

// minStep is the least disagreement between the two clocks that counts as a step.
const minStep = 500 * time.Millisecond

// A Clock is safe for concurrent use, except that calls of Check must not overlap.
type Clock struct {
	start  time.Time
	wall   func(instant time.Time) time.Time
	offset atomic.Int64
	// virtual is the time of a clock from NewVirtual, and otherwise zero.
	virtual time.Time
}

// New returns a clock that reads the wall-clock time of an instant with wall. Nil stands for the machine's own.
func New(wall func(instant time.Time) time.Time) *Clock {
	if wall == nil {
		wall = func(instant time.Time) time.Time { return instant }
	}
	return &Clock{start: time.Now(), wall: wall}
}

// NewVirtual returns a clock for a simulation, which stands still until SetVirtual moves it. It is not safe for
// concurrent use.
func NewVirtual(now time.Time) *Clock {
	c := New(nil)
	c.virtual = now
	return c
}

// SetVirtual moves a clock from NewVirtual.
func (c *Clock) SetVirtual(now time.Time) { c.virtual = now }

// Virtual returns the time of a clock from NewVirtual, or zero for any other.
func (c *Clock) Virtual() time.Time { return c.virtual }

// ID tells this clock's offsets from those of any other.
func (c *Clock) ID() int64 { return c.start.UnixNano() }

// Offset is the sum of the steps that Check has found.
func (c *Clock) Offset() time.Duration { return time.Duration(c.offset.Load()) }

// Check returns the step since the last call, which is negative if the clock went back, or zero if there was none.
func (c *Clock) Check() time.Duration {
	var step time.Duration
	// The two clocks are not read at once, so a pause between them looks like a step. It does not happen twice running.
	for range 2 {
		_, offset := c.read()
		step = offset - c.Offset()
		if step.Abs() < minStep {
			return 0
		}
	}
	c.offset.Add(int64(step))
	return step
}

// Read returns the present, leaving out any step that the given offset does not include.
func (c *Clock) Read(applied time.Duration) Reading {
	if !c.virtual.IsZero() {
		return Reading{Wall: c.virtual, Instant: c.virtual}
	}
	now, offset := c.read()
	if unapplied := offset - applied; unapplied.Abs() >= minStep {
		now.Wall = now.Wall.Add(-unapplied)
	}
	return now
}

func (c *Clock) read() (now Reading, offset time.Duration) {
	now.Instant = time.Now()
	now.Wall = c.wall(now.Instant).Round(0)
	return now, now.Wall.Sub(c.start) - now.Instant.Sub(c.start)
}

// A Reading is one moment on both clocks. It converts other moments between them.
type Reading struct {
	// Wall has no monotonic reading, and is what timers and state are compared with.
	Wall time.Time
	// Instant comes from time.Now, so no step changes how it compares with others that do.
	Instant time.Time
}

// InstantOf returns the instant of a wall-clock time.
func (r Reading) InstantOf(wall time.Time) time.Time { return r.Instant.Add(wall.Sub(r.Wall)) }

// WallOf returns the wall-clock time of an instant.
func (r Reading) WallOf(instant time.Time) time.Time { return r.Wall.Add(instant.Sub(r.Instant)) }
