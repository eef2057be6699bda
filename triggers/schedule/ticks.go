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
	if strings.HasPrefix(expression, "@every") || strings.Contains(expression, "TZ=") {
		return nil, errors.New("cron: an interval or a time zone is a setting of its own")
	}
	const fields = cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor
	schedule, err := cron.MustNewParser(fields | cron.DowOrDom).WithMaxSearchYears(9).Parse(expression)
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

func (c calendar) Next(t time.Time) time.Time {
	for {
		if t = c.schedule.Next(t.In(c.location)); t.IsZero() || c.hourly || !isRepeat(t) {
			return t
		}
	}
}

// isRepeat reports whether t's time of day has already been, before the clocks went back.
func isRepeat(t time.Time) bool {
	changed, _ := t.ZoneBounds()
	_, offsetNow := t.Zone()
	_, offsetBefore := changed.Add(-time.Second).Zone()
	return !changed.IsZero() && t.Sub(changed) < time.Duration(offsetBefore-offsetNow)*time.Second
}
