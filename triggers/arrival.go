package triggers

import (
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/clock"
	"github.com/triggerd/triggerd/triggers/internal/parking"
)

// Received returns when the message was read, for a [Timed] trigger to count from. That is [Call.Now], unless the
// message has been parked since.
func (c *Call) Received() time.Time {
	if c.arrival != nil && c.arrival.read.Before(c.Now()) {
		return c.arrival.read
	}
	return c.Now()
}

// CameAfter reports whether the message is known to have reached the broker at or after a deadline. A message can get
// in ahead of a timer that is due. If this is true of the timer's time, do first what the timer would have done. If
// not, treat the message as in time: it may only have been read late, after a restart, an outage or a pause.
func (c *Call) CameAfter(deadline time.Time) bool {
	switch {
	case c.Received().Before(deadline):
		return false
	case c.arrival != nil:
		return !c.arrival.earliest.Before(deadline)
	case c.stateful == nil || c.Message == nil:
		return true
	}
	now := c.stateful.now()
	return !c.stateful.stream.earliestArrival(c.Message, now.Instant, now).Before(deadline)
}

// An arrival is a [parking.Arrival] by the clock of the trigger's timers.
type arrival struct{ read, earliest time.Time }

// earliestArrival returns the earliest wall-clock time at which a message can have reached the broker. read is the
// instant at which it was read.
func (s *stream) earliestArrival(m *producer.Message, read time.Time, now clock.Reading) time.Time {
	stamped := read
	if !m.Time.IsZero() {
		stamped = now.InstantOf(m.Time)
	}
	lead := max(-s.env.clock.Offset(), 0) // If our clock has been stepped back, the broker's may be ahead by that much.
	earliest := s.monitor.Progress().EarliestArrival(stamped, lead, read)
	if earliest.IsZero() {
		return time.Unix(0, 0)
	}
	return now.WallOf(earliest)
}

// arrivalToPark returns what is stored with a message that is parked. read is an instant, or zero for the present.
func (s *stream) arrivalToPark(m *producer.Message, read time.Time) *parking.Arrival {
	offset := s.env.clock.Offset()
	now := s.env.clock.Read(offset)
	if read.IsZero() {
		read = now.Instant
	}
	return &parking.Arrival{
		Read: now.WallOf(read).UnixNano(), Earliest: s.earliestArrival(m, read, now).UnixNano(),
		ClockID: s.env.clock.ID(), ClockOffset: int64(offset),
	}
}

// arrivalOf returns the arrival of a parked message. It needs the call lock.
func (s *stateful) arrivalOf(m *producer.Message, stored *parking.Arrival) *arrival {
	if stored == nil {
		// The trigger had no timers when the message was parked, or an earlier release parked it.
		return &arrival{read: s.now().Wall, earliest: m.Time}
	}
	var stepped int64
	if stored.ClockID == s.env.clock.ID() {
		stepped = int64(s.timers.ClockOffset()) - stored.ClockOffset
	}
	return &arrival{read: time.Unix(0, stored.Read+stepped), earliest: time.Unix(0, stored.Earliest+stepped)}
}
