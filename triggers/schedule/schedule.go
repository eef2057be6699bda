// Package schedule is the trigger that fires by the clock, with no stream. Run it as one of triggers.Config's Clocks.
package schedule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/rule"
	"github.com/triggerd/triggerd/triggers/match"
)

// Config describes a trigger. It needs either Every or Cron.
type Config struct {
	// Every ticks at each whole multiple of this since 1970, so a restart does not shift the ticks.
	Every time.Duration
	// Cron is five fields, from minute to day of the week; or six, with seconds first; or a name such as "@daily". When
	// the clocks change, a time of day that is skipped ticks just after the gap, and one that is repeated ticks once.
	// The days may count within the month: L, L-2, LW and 15W in the one field, and MON#1 and FRIL in the other.
	Cron string
	// Location is the time zone of Cron. The default is UTC.
	Location *time.Location
	// CatchUp fires every tick that was missed while nothing was running. Otherwise they collapse into the latest.
	CatchUp bool
	// When and Emit are expressions, as in package match, in which time is that of the tick and body is null. A tick for
	// which When is false does not fire. What Emit gives is added to the event's data.
	When, Emit string
	// MaxSteps is as in package match.
	MaxSteps int
	// Vars are the constants that the expressions may read. Nil has none.
	Vars *match.Vars

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Trigger fires once for each tick, also across restarts, beginning with the first after it was first started. The
// event's data has "scheduled_at", and "missed", the number of earlier ticks that it stands for. Its key is the
// trigger's name, so a sink finishes with one tick before it begins the next.
type Trigger struct {
	config Config
	rule   rule.Rule
	ticks  ticks
}

// timerKey is the only key, whose timer is the next tick.
const timerKey = "next"

// maxSkew is how far the clocks of two nodes may differ without a schedule repeating ticks when it moves between them.
const maxSkew = time.Minute

// New checks the configuration and reports every mistake.
func New(config Config) (*Trigger, error) {
	config.Location = cmp.Or(config.Location, time.UTC)
	r, ruleErr := rule.Compile(rule.Expressions{
		When: config.When, Emit: config.Emit, MaxSteps: config.MaxSteps, Vars: (*expr.Vars)(config.Vars),
	})
	ticks, ticksErr := newTicks(config)
	if err := errors.Join(ruleErr, ticksErr); err != nil {
		return nil, err
	}
	return &Trigger{config, r, ticks}, nil
}

// StateOptions implements [triggers.Timed]. A changed schedule begins afresh, with no missed ticks.
func (t *Trigger) StateOptions() triggers.StateOptions {
	c := t.config
	return triggers.StateOptions{
		Version: fmt.Sprintf("schedule %v %q %v", c.Every, c.Cron, c.Location), AdjustToClock: t.adjustToClock,
	}
}

// adjustToClock has the schedule go on from the new time after a step back that is long for it, and would otherwise
// leave it silent. After a short one it keeps its next tick, so that a daily job does not run twice. A step forward
// needs nothing: the ticks that it passes count as missed.
func (t *Trigger) adjustToClock(state triggers.State, step time.Duration, now time.Time) triggers.State {
	next := t.ticks.Next(now)
	if period := t.ticks.Next(next).Sub(next); next.Before(state.Timer) && -step > period/2 {
		state.Timer = next
	}
	return state
}

// Start implements [triggers.Starter].
func (t *Trigger) Start(_ context.Context, call *triggers.Call) error {
	state, known := call.Load(timerKey)
	next := t.ticks.Next(call.Now())
	// A tick that is stored far beyond the next two shows that the clock was stepped back while nothing was running.
	if !known || state.Timer.Sub(t.ticks.Next(next)) > maxSkew {
		call.Save(timerKey, triggers.State{Timer: next})
	}
	return nil
}

// HandleTimer implements [triggers.Timed].
func (t *Trigger) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	tick, missed := timer.Due, int64(0)
	if !t.config.CatchUp {
		tick, missed = t.latest(call, tick)
	}
	call.Save(timerKey, triggers.State{Timer: t.ticks.Next(tick)})

	selected, err := t.selects(tick)
	if !selected {
		return rule.RejectOnError(call, err)
	}
	emitted, err := t.rule.Emitted(callAt(tick))
	if err == nil {
		data := new(rule.Object).Time("scheduled_at", tick).Number("missed", missed).MergeAndClose(emitted)
		call.Fire(triggers.Event{Key: []byte(call.Trigger), Data: data})
	}
	return rule.RejectOnError(call, err)
}

// latest returns the last due tick, from first on, that would fire, and how many before it would have. If none would,
// it returns the last that is due.
func (t *Trigger) latest(call *triggers.Call, first time.Time) (tick time.Time, missed int64) {
	if every := t.config.Every; every > 0 && t.config.When == "" {
		missed = int64(call.Now().Sub(first) / every)
		return first.Add(time.Duration(missed) * every), missed
	}
	var firing int64
	for at := first; !at.IsZero() && !at.After(call.Now()); at = t.ticks.Next(at) {
		if selected, err := t.selects(at); selected || err != nil {
			tick = at
			firing++
		} else if firing == 0 {
			tick = at
		}
	}
	return tick, max(firing-1, 0)
}

func (t *Trigger) selects(tick time.Time) (bool, error) {
	_, selected, err := t.rule.Select(callAt(tick))
	return selected, err
}

// callAt gives expressions a message to look at.
func callAt(tick time.Time) *triggers.Call {
	return &triggers.Call{Message: &producer.Message{Time: tick.UTC()}}
}
