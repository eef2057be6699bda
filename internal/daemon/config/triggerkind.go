package config

import (
	"reflect"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// A TriggerKind is a type of trigger. Loading, the schema, the API's description and the page's form all go by it.
type TriggerKind struct {
	// Name is the key under a trigger that selects it.
	Name string
	// Description is one sentence that begins with "Fires".
	Description string
	Input       TriggerInput
	// Example is settings as JSON, from which the page's form starts.
	Example string
	// New returns a pointer to a zero struct of tagged settings.
	New func() TriggerSettings
}

// A TriggerInput says what drives a kind of trigger. It is not a bool, to leave room for kinds that name several
// streams among their own keys.
type TriggerInput uint8

const (
	// FromStream is the messages of the one stream that the trigger's key "stream" names.
	FromStream TriggerInput = iota
	// FromClock is time alone.
	FromClock
)

// TakesStreamKey reports whether a trigger of this kind must have the key "stream". Otherwise it must not.
func (k TriggerKind) TakesStreamKey() bool { return k.Input == FromStream }

// SettingsType returns the struct that declares the kind's keys.
func (k TriggerKind) SettingsType() reflect.Type { return reflect.TypeOf(settingsOf(k.New())).Elem() }

// TriggerSettings are the keys of one kind of trigger.
type TriggerSettings interface {
	// Build compiles the trigger, and starts nothing. A key that was mistaken may be zero. It may join several errors.
	// One that is a [decode.KeyError], or whose text starts with a key and a colon, is reported at that key.
	Build(TriggerEnvironment) (BuiltTrigger, error)
	// Expressions lists every key that holds an expression, even if it is empty. Each is checked against the format of
	// the stream.
	Expressions() []Expression
}

// TriggerEnvironment is what a kind gets from the keys that all triggers have.
type TriggerEnvironment struct {
	When, Emit string
	// MaxSteps is zero for the usual limit.
	MaxSteps int
	// Vars must be given to every expression that the kind compiles.
	Vars *match.Vars
	// Format is that of the trigger's stream.
	Format triggers.Format
}

// A BuiltTrigger has a Clock if its kind's input is [FromClock], and otherwise a Trigger.
type BuiltTrigger struct {
	Trigger triggers.Trigger
	Clock   triggers.Timed
}

// An Expression is the value of one of a kind's keys.
type Expression struct {
	Key, Source string
	Role        expr.Role
}

// A Selector is a kind that passes over messages for more reasons than "when". Select adds those, so that `triggerd
// test` and the API can say why a message did not fire.
type Selector interface {
	Select(*expr.Selection)
}

// matchKind is the kind of a trigger that names no other. It has no keys of its own, and so is in no registry.
const matchKind = "match"

type matchSettings struct{}

func (matchSettings) Build(e TriggerEnvironment) (BuiltTrigger, error) {
	trigger, err := match.New(match.Config{When: e.When, Emit: e.Emit, MaxSteps: e.MaxSteps, Vars: e.Vars})
	return BuiltTrigger{Trigger: trigger}, err
}

func (matchSettings) Expressions() []Expression { return nil }
