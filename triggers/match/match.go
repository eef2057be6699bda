// Package match is the trigger that fires for each message which meets a condition.
//
// Conditions and outputs are CEL expressions over body, key, headers, id, time and stream. The trigger derives its
// route from its condition, so a message costs nothing to the triggers that it cannot match.
package match

import (
	"context"
	"errors"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/inline"
	"github.com/triggerd/triggerd/triggers/internal/rule"
)

// Config describes a trigger. The zero Config fires for every message, with its body.
type Config struct {
	// When is the condition. One that needs a missing or null field does not match. Empty matches every message.
	When string
	// Emit gives the event's data. Empty gives the body: JSON as it stands, text as a string, bytes as a string in
	// base64, and a tombstone as null.
	Emit string
	// MaxSteps limits the work of evaluating each expression on one message. A message that needs more is rejected. A
	// step takes some tens of nanoseconds, and steps are counted rather than timed, so every delivery has the same result.
	//
	// The default, which is also the most, is 5,000,000 and 2 for each byte of the body. Lower it for expressions that
	// your own users write: 10,000 is enough for an ordinary condition on a body of a few kilobytes.
	MaxSteps int
	// Vars are the constants that the expressions may read. Nil has none.
	Vars *Vars

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Trigger fires one event for each message that meets its condition. It is safe for concurrent use.
type Trigger struct {
	fieldReader
	ruleOffer
	rule rule.Rule
}

// fieldReader lets the runner warn of fields that messages lack, and ruleOffer lets it put the trigger in a rule set.
// The aliases keep them out of the exported names.
type (
	fieldReader = fields.Reader
	ruleOffer   = inline.Offer[triggers.Call]
)

var _ triggers.Routed = (*Trigger)(nil)

// New compiles the expressions, and reports the mistakes in both; [triggers.ExpressionErrors] gives their positions. It
// is safe for concurrent use.
func New(config Config) (*Trigger, error) {
	r, err := rule.Compile(rule.Expressions{
		When: config.When, Emit: config.Emit, MaxSteps: config.MaxSteps, Vars: (*expr.Vars)(config.Vars),
	})
	if err != nil {
		return nil, err
	}
	t := &Trigger{fieldReader: r.Fields(), rule: r}
	t.ruleOffer = inline.NewOffer[triggers.Call]((*asRule)(t))
	return t, nil
}

// Check reports the mistakes that New would, and those that show only once the stream's format is known, such as a
// field of a body that is text. With those, a trigger would reject every message.
func Check(config Config, format triggers.Format) error {
	check := func(field, source string, role expr.Role) error {
		if source == "" {
			return nil
		}
		return rule.Mistakes(field, expr.Check(source, role, expr.FormatOf(format), (*expr.Vars)(config.Vars)))
	}
	err := errors.Join(check("when", config.When, expr.AsCondition), check("emit", config.Emit, expr.AsValue))
	if err != nil {
		return err
	}
	_, err = New(config)
	return err
}

// Route holds every message that Handle would fire for or reject, including one whose body is not valid JSON.
func (t *Trigger) Route(format triggers.Format) route.Route { return t.rule.Route(format) }

// Handle fires if the message matches, and rejects it if an expression cannot be evaluated. It never fails.
func (t *Trigger) Handle(_ context.Context, call *triggers.Call) error {
	_, selected, err := t.rule.Select(call)
	if selected {
		var data []byte
		if data, err = t.rule.Data(call); err == nil {
			call.Fire(triggers.Event{Data: data})
		}
	}
	return rule.RejectOnError(call, err)
}

// asRule is a trigger as an [inline.Rule].
type asRule Trigger

func (r *asRule) Matches(call *triggers.Call) (bool, error) { return r.rule.MatchesQuickly(call) }

func (r *asRule) EventData(call *triggers.Call) ([]byte, error) { return r.rule.QuickData(call) }

func (r *asRule) Trigger() any { return (*Trigger)(r) }

// Identity compiles an expression that gives a message's identity, for a stream whose publishers may send a message
// twice. The result is a string or a number; 7, 7.0 and "7" are one identity. It is "" if it needs a missing or null
// field. The variable stream is empty here, as identities are compared only within a stream.
//
// The returned function is safe for concurrent use.
func Identity(expression string, format triggers.Format) (func(*producer.Message) (string, error), error) {
	return new(Vars).Identity(expression, format)
}

// Identity is the function [Identity], for an expression that may read these vars.
func (v *Vars) Identity(expression string, format triggers.Format) (func(*producer.Message) (string, error), error) {
	if err := expr.Check(expression, expr.AsKey, expr.FormatOf(format), (*expr.Vars)(v)); err != nil {
		return nil, err
	}
	key, err := expr.CompileKey(expression, (*expr.Vars)(v))
	if err != nil {
		return nil, err
	}
	return func(m *producer.Message) (string, error) {
		return key.Text(expr.Input{Message: m, Format: expr.FormatOf(format)})
	}, nil
}
