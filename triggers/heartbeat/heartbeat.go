// Package heartbeat is the trigger that fires on a fixed schedule for as long as a key's session is open.
package heartbeat

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/rule"
	"github.com/triggerd/triggerd/triggers/match"
)

// lateBeat is how overdue a beat must be to show that the trigger has not been running.
const lateBeat = time.Second

// Config describes a trigger. Its strings are expressions, as in package match.
type Config struct {
	// When selects the messages that count. Empty selects all.
	When string
	// Key gives the session's key, and defaults to the message's own. Messages with none are skipped.
	Key string
	// Start selects the messages that open a session, and is required. One for a session that is open is ignored.
	Start string
	// End selects the messages that close a session. One with no session to close is ignored. A message that meets both
	// closes an open session, and otherwise opens one. With no End, sessions last for MaxAge.
	End string
	// Every is the time between beats, counted from when the start was read. It is required.
	Every time.Duration
	// MaxAge closes a session that has seen no end. The default is 24 hours.
	MaxAge time.Duration
	// Emit is evaluated on the start message, and added to the data of each of the session's events.
	Emit string
	// MaxKeys is as in triggers.StateOptions.
	MaxKeys int
	// MaxSteps is as in package match.
	MaxSteps int
	// Vars are the constants that the expressions may read. Nil has none.
	Vars *match.Vars

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Trigger fires at the start of a session, at each beat, and at its end. The event's key is the session's. Its data
// has "phase", which is "start", "beat", "end" or "expired", and "duration_ms", the length of the session so far.
// Beats that were missed while nothing was running collapse into one. A session expires only once the stream has
// caught up to its maximum age, so an end that was published in time wins.
type Trigger struct {
	fieldReader
	config     Config
	rule       rule.Rule
	start, end rule.Condition
}

// fieldReader lets the runner warn of fields that messages lack. The alias keeps it out of the exported names.
type fieldReader = fields.Reader

// New checks the configuration and reports every mistake.
func New(config Config) (*Trigger, error) {
	config.Key = cmp.Or(config.Key, "key")
	config.MaxAge = cmp.Or(max(config.MaxAge, 0), 24*time.Hour)
	t := &Trigger{config: config}
	var errs [4]error
	t.rule, errs[0] = rule.Compile(rule.Expressions{
		When: config.When, Emit: config.Emit, Key: config.Key, MaxSteps: config.MaxSteps,
		Vars: (*expr.Vars)(config.Vars),
	})
	t.start, errs[1] = rule.CompileCondition("start", config.Start, config.MaxSteps, (*expr.Vars)(config.Vars))
	t.end, errs[2] = rule.CompileCondition("end", config.End, config.MaxSteps, (*expr.Vars)(config.Vars))
	if config.Start == "" {
		errs[1] = errors.New("start: is required")
	}
	if config.Every < time.Millisecond {
		errs[3] = errors.New("every: must be a millisecond or more")
	}
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	t.fieldReader = t.rule.Fields(t.start, t.end)
	return t, nil
}

// Route implements [triggers.Routed].
func (t *Trigger) Route(format triggers.Format) route.Route {
	relevant := t.start.Route(format)
	if t.config.End != "" {
		relevant = route.Any(relevant, t.end.Route(format))
	}
	return route.All(t.rule.Route(format), relevant)
}

// StateOptions implements [triggers.Timed]. The state outlives any change but one to Key.
func (t *Trigger) StateOptions() triggers.StateOptions {
	return triggers.StateOptions{
		Version: "heartbeat " + t.config.Key, MaxKeys: t.config.MaxKeys,
		ClockFallback: true, AdjustToClock: rule.ShiftStamped,
		// A beat or an expiry can be false only if the session's end may be unread.
		MayFireEarly: func(triggers.State) bool { return t.config.End == "" },
	}
}

// Handle implements [triggers.Trigger].
func (t *Trigger) Handle(_ context.Context, call *triggers.Call) error {
	return rule.RejectOnError(call, t.handle(call))
}

func (t *Trigger) handle(call *triggers.Call) error {
	// A message that neither starts nor ends anything is outside the route, so nothing about it may be an error.
	starts, startErr := t.start.Holds(call)
	var ends bool
	var endErr error
	if t.config.End != "" {
		ends, endErr = t.end.Holds(call)
	}
	if !starts && !ends && startErr == nil && endErr == nil {
		return nil
	}
	key, selected, err := t.rule.Select(call)
	if !selected || key == "" {
		return err
	}
	if err := errors.Join(startErr, endErr); err != nil {
		return err
	}

	state, open := call.Load(key)
	if open && call.CameAfter(t.limit(state.Value)) {
		t.expire(call, key, state.Value)
		open = false
	}
	switch {
	case open && ends:
		ended := call.Received()
		if limit := t.limit(state.Value); ended.After(limit) { // the end came in time, and was only read late
			ended = limit
		}
		fire(call, key, "end", state.Value, ended)
		call.Delete(key)
	case !open && starts:
		emitted, err := t.rule.Emitted(call)
		if err != nil {
			return err
		}
		session := rule.Stamp(call.Received(), emitted)
		fire(call, key, "start", session, call.Received())
		t.schedule(call, key, session)
	}
	return nil
}

// HandleTimer implements [triggers.Timed].
func (t *Trigger) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	state, _ := call.Load(timer.Key)
	session, limit := state.Value, t.limit(state.Value)
	switch {
	case timer.AfterCatchUp && !timer.Due.Before(limit):
		t.expire(call, timer.Key, session)
	case !call.Now().Before(limit):
		call.Save(timer.Key, triggers.State{Value: session, Timer: limit, AfterCatchUp: true})
	case !timer.AfterCatchUp && call.Now().Sub(timer.Due) > lateBeat:
		// The session's end may be in the backlog, or parked, and no beat may follow that.
		call.Save(timer.Key, triggers.State{Value: session, Timer: timer.Due, AfterCatchUp: true})
	default:
		fire(call, timer.Key, "beat", session, call.Now())
		t.schedule(call, timer.Key, session)
	}
	return nil
}

// limit returns when a session reaches its maximum age.
func (t *Trigger) limit(session []byte) time.Time {
	started, _ := rule.Unstamp(session)
	return started.Add(t.config.MaxAge)
}

func (t *Trigger) expire(call *triggers.Call, key string, session []byte) {
	fire(call, key, "expired", session, t.limit(session))
	call.Delete(key)
}

// schedule sets the timer to the next beat that is still ahead, or else to the expiry, which waits for the stream.
// Counting from the start keeps beats from drifting.
func (t *Trigger) schedule(call *triggers.Call, key string, session []byte) {
	started, _ := rule.Unstamp(session)
	next := call.Now().Sub(started).Truncate(t.config.Every) + t.config.Every
	call.Save(key, triggers.State{
		Value: session, Timer: started.Add(min(next, t.config.MaxAge)), AfterCatchUp: next >= t.config.MaxAge,
	})
}

func fire(call *triggers.Call, key, phase string, session []byte, until time.Time) {
	started, emitted := rule.Unstamp(session)
	duration := max(until.Sub(started), 0)
	data := new(rule.Object).Text("phase", phase).Number("duration_ms", duration.Milliseconds()).MergeAndClose(emitted)
	call.Fire(triggers.Event{Key: []byte(key), Data: data})
}
