package schedule

import (
	"errors"
	"fmt"
	"strings"
	"time"

	cron "github.com/netresearch/go-cron"
)

// ticks is a series of instants.
type ticks interface {
	// Next returns the first after t, or zero if there is none.
	Next(t time.Time) time.Time
}

func newTicks(config Config) (ticks, error) {
	switch {
	case (config.Every != 0) == (config.Cron != ""):
		return nil, errors.New("every: give either this or cron")
	case config.Cron != "":
		return newCalendar(strings.TrimSpace(config.Cron), config.Location)
	case config.Every < time.Millisecond:
		return nil, errors.New("every: must be a millisecond or more")
	}
	return interval(config.Every), nil
}

type interval time.Duration

func (i interval) Next(t time.Time) time.Time {
	return time.Unix(0, (t.UnixNano()/int64(i)+1)*int64(i))
}

// A calendar is a cron expression in a time zone.
type calendar struct {
	schedule cron.Schedule
	location *time.Location
	hourly   bool // it ticks in every hour, and so in one that is repeated too
}

func newCalendar(expression string, location *time.Location) (ticks, error) {
	schedule, err := parseCron(expression)
	if err != nil {
		return nil, fmt.Errorf("cron: %w", err)
	}
	const allHours = 1<<24 - 1
	spec, _ := schedule.(*cron.SpecSchedule)
	c := calendar{schedule, location, spec != nil && spec.Hour&allHours == allHours}
	if c.Next(time.Now()).IsZero() {
		return nil, fmt.Errorf("cron: %q never comes", expression)
	}
	return c, nil
}

// Next searches each period in which the zone has one offset, in turn. The cron library is given no zone, since it
// passes over a day whose midnight does not exist.
func (c calendar) Next(t time.Time) time.Time {
	for from := t; ; {
		p := periodOf(from.In(c.location))
		next := c.nextIn(p, t)
		if next.IsZero() {
			return next
		}
		if p.end.IsZero() || next.Before(p.end) {
			return next.In(c.location)
		}
		from = p.end
	}
}

// A period is a time in which a zone's offset from UTC does not change. Its start or end is zero if it has none.
type period struct {
	start, end           time.Time
	offset, offsetBefore time.Duration
}

func periodOf(t time.Time) (p period) {
	p.start, p.end = t.ZoneBounds()
	if !p.end.IsZero() && !p.end.After(t) { // ZoneBounds ends a leap year a day early where a rule gives the offsets
		p.end = p.end.Add(24 * time.Hour)
	}
	_, offset := t.Zone()
	_, offsetBefore := p.start.Add(-time.Second).Zone()
	if p.start.IsZero() {
		offsetBefore = offset
	}
	p.offset, p.offsetBefore = time.Duration(offset)*time.Second, time.Duration(offsetBefore)*time.Second
	return p
}

// nextIn returns the first tick after t, and not before the period, were the period never to end.
func (c calendar) nextIn(p period, t time.Time) time.Time {
	gap := p.offset - p.offsetBefore // negative if the clocks went back
	first := p.start
	if gap < 0 && !c.hourly {
		first = first.Add(-gap) // the times of day before this have already been
	}
	next := c.nextAtOffset(p.offset, t, first)
	if gap > 0 {
		// A time of day that was skipped ticks when it would have come, had the clocks not changed.
		skipped := c.nextAtOffset(p.offsetBefore, t, p.start)
		if !skipped.IsZero() && skipped.Before(p.start.Add(gap)) && skipped.Before(next) {
			return skipped
		}
	}
	return next
}

// nextAtOffset returns the first tick after t, and not before first, in a zone that always has the offset.
func (c calendar) nextAtOffset(offset time.Duration, t, first time.Time) time.Time {
	if t.Before(first) {
		t = first.Add(-time.Second)
	}
	next := c.schedule.Next(t.UTC().Add(offset))
	if next.IsZero() {
		return next
	}
	return next.Add(-offset)
}
