package triggers

import (
	"fmt"
	"slices"
	"time"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/clock"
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
	case c.keeper == nil || c.Message == nil:
		return true
	}
	now := c.keeper.now()
	return !c.keeper.stream.earliestArrival(c.Message, now.Instant, now).Before(deadline)
}

// earliestArrival returns a wall-clock time. read is an instant.
func (s *stream) earliestArrival(m *producer.Message, read time.Time, now clock.Reading) time.Time {
	stamped := read
	if !m.Time.IsZero() {
		stamped = now.InstantOf(m.Time)
	}
	lead := max(-s.runner.clock.Offset(), 0) // the broker's clock need not have gone back with ours
	earliest := s.progress.EarliestArrival(stamped, lead, read)
	if earliest.IsZero() {
		return time.Unix(0, 0)
	}
	return now.WallOf(earliest)
}

// An arrival is what was known of a parked message's timing when it was read.
type arrival struct{ read, earliest time.Time }

// A Timed trigger's parked message carries its arrival as a last header, which is removed before the trigger sees it.
// Every store keeps headers, including one written elsewhere, which would drop a new field.
//
// The value is four decimal numbers: the arrival's two times, in nanoseconds since 1970; the ID of the runner's clock;
// and the sum of that clock's steps by then, so that the same runner can allow for later ones.
const (
	arrivalHeader = "triggerd-parked-arrival"
	arrivalFormat = "%d %d %d %d"
)

// withArrival returns the headers with which to park a message. read is an instant, or zero for the present.
func (s *stream) withArrival(m *producer.Message, read time.Time) []producer.Header {
	c := s.runner.clock
	offset := c.Offset()
	now := c.Read(offset)
	if read.IsZero() {
		read = now.Instant
	}
	value := fmt.Appendf(nil, arrivalFormat,
		now.WallOf(read).UnixNano(), s.earliestArrival(m, read, now).UnixNano(), c.ID(), int64(offset))
	return append(slices.Clip(m.Headers), producer.Header{Name: arrivalHeader, Value: value})
}

// A parkedArrival is an arrival header, parsed.
type parkedArrival struct{ read, earliest, clockID, offset int64 }

// takeArrival removes a parked message's arrival header. It returns nil if there is none.
func takeArrival(m *producer.Message) *parkedArrival {
	last := len(m.Headers) - 1
	if last < 0 || m.Headers[last].Name != arrivalHeader {
		return nil
	}
	var p parkedArrival
	_, err := fmt.Sscanf(string(m.Headers[last].Value), arrivalFormat, &p.read, &p.earliest, &p.clockID, &p.offset)
	if err != nil {
		return nil
	}
	m.Headers = m.Headers[:last:last]
	if last == 0 {
		m.Headers = nil
	}
	return &p
}

// arrivalOf gives a parked message's arrival by the keeper's clock. The caller has the turn.
func (k *keeper) arrivalOf(d *delivery) *arrival {
	p := d.parked.arrival
	if p == nil {
		// The trigger had no timers when this was parked, or an earlier release parked it. Its own time is all there is.
		return &arrival{read: k.now().Wall, earliest: d.message.Time}
	}
	var stepped int64
	if p.clockID == k.runner.clock.ID() {
		stepped = k.clockOffset.Load() - p.offset
	}
	return &arrival{read: time.Unix(0, p.read+stepped), earliest: time.Unix(0, p.earliest+stepped)}
}
