package triggerkinds

import (
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/triggers/schedule"
)

// Schedule is the kind `schedule`.
var Schedule = config.TriggerKind{
	Name:        "schedule",
	Description: "Fires by the clock.",
	Input:       config.FromClock,
	Example:     `{"cron": "0 6 * * *", "time_zone": "UTC"}`,
	New:         func() config.TriggerSettings { return new(scheduleSettings) },
}

type scheduleSettings struct {
	Every    time.Duration `key:"every" doc:"The time between ticks."`
	Cron     string        `key:"cron,nonempty" doc:"A cron expression, in place of every."`
	TimeZone string        `key:"time_zone" default:"UTC" doc:"The time zone of cron, such as Europe/Berlin."`
	CatchUp  bool          `key:"catch_up" default:"false" doc:"Fires every missed tick, not just the latest."`
}

func (s *scheduleSettings) Build(e config.TriggerEnvironment) (config.BuiltTrigger, error) {
	location, zoneErr := time.LoadLocation(s.TimeZone)
	if zoneErr != nil {
		zoneErr = errors.New("time_zone: is not the name of a zone, such as Europe/Berlin or America/New_York")
	} else if s.Every != 0 && location != time.UTC {
		zoneErr = errors.New("time_zone: applies to cron, and has no effect on every")
	}
	clock, err := schedule.New(schedule.Config{
		When: e.When, Emit: e.Emit, Every: s.Every, Cron: s.Cron, Location: location, CatchUp: s.CatchUp,
		MaxSteps: e.MaxSteps, Vars: e.Vars,
	})
	return config.BuiltTrigger{Clock: clock}, errors.Join(zoneErr, err)
}

func (*scheduleSettings) Expressions() []config.Expression { return nil }
