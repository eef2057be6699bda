package kind

import (
	"errors"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// Trigger returns a kind of trigger that watches a stream. description is one sentence for the schema and the page,
// such as "Fires for every nth message."
func Trigger(name, description string, newSettings func() TriggerSettings) Kind {
	newKind := adapt(newSettings, func(s TriggerSettings) config.TriggerSettings {
		return ownTrigger{s, func(e TriggerEnvironment) (config.BuiltTrigger, error) {
			trigger, err := s.Trigger(e)
			return config.BuiltTrigger{Trigger: trigger}, err
		}}
	})
	return triggerKind(name, description, config.FromStream, newKind)
}

// TriggerSettings are the keys of one trigger. Whoever may use the daemon's API can set them, so limit any that could
// use up its time or memory.
type TriggerSettings interface {
	// Trigger returns a new trigger each time, and must not change the settings, as calls may overlap. Besides the one
	// that runs, the daemon builds others for `test` and to try messages on.
	//
	// A trigger that keeps state must keep it in its calls, as a [triggers.Stateful]. One node of a cluster then reads its
	// stream at a time.
	Trigger(TriggerEnvironment) (triggers.Trigger, error)
}

// Clock returns a kind of trigger that watches no stream, and fires from its timers. It sets the first of those as a
// [triggers.Starter]. One node of a cluster runs it at a time.
func Clock(name, description string, newSettings func() ClockSettings) Kind {
	newKind := adapt(newSettings, func(s ClockSettings) config.TriggerSettings {
		return ownTrigger{s, func(e TriggerEnvironment) (config.BuiltTrigger, error) {
			clock, err := s.Clock(e)
			return config.BuiltTrigger{Clock: clock}, err
		}}
	})
	return triggerKind(name, description, config.FromClock, newKind)
}

// ClockSettings are the keys of one trigger that watches no stream.
type ClockSettings interface {
	// Clock is called as [TriggerSettings.Trigger] is.
	Clock(TriggerEnvironment) (triggers.Timed, error)
}

// TriggerEnvironment holds the keys that all triggers have. The daemon checks the expressions, and the kind applies
// them, usually by calling a trigger from match.New. An error from that, or from [At] with one of these keys, is
// reported at the key's line.
type TriggerEnvironment struct {
	// When and Emit are the keys when and emit, and are empty if not given.
	When, Emit string
	// MaxSteps is the key max_steps, and is zero if not given.
	MaxSteps int
	// Vars are the configuration's vars, for every expression that the kind compiles. A reload builds the trigger again
	// if it changes one that they read.
	Vars *match.Vars
	// Format is that of the trigger's stream. match.Identity needs it, to compile an expression for a key.
	Format triggers.Format

	_ [0]func() // not comparable, so that fields of any type can be added
}

func triggerKind(name, description string, input config.TriggerInput, newKind func() config.TriggerSettings) Kind {
	return Kind(kinds.Trigger(config.TriggerKind{Name: name, Description: description, Input: input, New: newKind}))
}

type ownTrigger struct {
	settings any
	build    func(TriggerEnvironment) (config.BuiltTrigger, error)
}

func (t ownTrigger) Settings() any { return t.settings }

func (ownTrigger) Expressions() []config.Expression { return nil }

func (t ownTrigger) Build(e config.TriggerEnvironment) (built config.BuiltTrigger, err error) {
	defer contain.Recover(&err)
	built, err = t.build(TriggerEnvironment{
		When: e.When, Emit: e.Emit, MaxSteps: e.MaxSteps, Vars: e.Vars, Format: e.Format,
	})
	if built.Trigger == nil && built.Clock == nil && err == nil {
		return built, errors.New("the kind returned neither a trigger nor an error")
	}
	return built, err
}
