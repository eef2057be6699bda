// Package expr compiles and evaluates CEL expressions over messages and events, and derives routes from conditions.
//
// cel-go parses and type-checks an expression and supplies its functions. The checked tree is then compiled to nodes
// of our own, which read fields from the raw body and differ from plain CEL in three ways: a missing field is a value
// that outranks an error, numbers compare and combine exactly whatever their type, and maps have a fixed order.
//
// Everything here is safe for concurrent use.
package expr

import (
	"errors"
	"fmt"
	"strings"

	"cel.dev/cel-go/common/types"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

// A Format says what the variable body holds.
type Format int

// The formats of a body, which make it a JSON value, a string and bytes.
const (
	JSON Format = iota
	Text
	Bytes

	// These take the place of a format where there is no message, and select the variable event or events.
	oneEvent
	eventWindow
)

// FormatOf converts a stream's format. A cast would not do: it would turn a new format into oneEvent without a word,
// whereas the linter reports a case that this switch lacks.
func FormatOf(format triggers.Format) Format {
	switch format {
	case triggers.JSON:
		return JSON
	case triggers.Text:
		return Text
	case triggers.Bytes:
	}
	return Bytes
}

// Input is what an expression is evaluated on.
type Input struct {
	Message *producer.Message
	Stream  string
	Format  Format
	// Quick gives up with [ErrNotQuick] on an evaluation that needs more than 10,000 steps, a fraction of a millisecond,
	// or that unescapes a string of over 160 kB. Any other result is what it would be without Quick.
	Quick bool

	events []jsondoc.Doc // in their JSON form
	// tally, if set, counts the steps of several evaluations, which then share one limit. A tally that starts below zero
	// raises that limit by as much.
	tally *int64
}

// A Role is what an expression is for. It decides what the result may be and what a null field means.
type Role int

// The roles of a [Condition], a [Value], a [Key] and [Parts].
const (
	AsCondition Role = iota
	AsValue
	AsKey
	AsParts

	asText
	asTexts
)

// Check reports the mistakes that compiling would, and those that show only once the body's format is known.
func Check(source string, role Role, format Format, vars *Vars) error {
	_, err := compile(source, role, format, vars)
	return err
}

// A Condition is an expression that a message matches or does not.
type Condition struct {
	program
	vars *varTable // nil if it reads none
}

// CompileCondition compiles a condition for bodies of any format.
func CompileCondition(source string, vars *Vars) (*Condition, error) {
	p, err := compile(source, AsCondition, JSON, vars)
	if err != nil {
		return nil, err
	}
	return &Condition{p, vars.tableIfRead()}, nil
}

// Matches evaluates the condition. One that needs a missing or null field does not match, and that is no error.
func (c *Condition) Matches(in Input) (bool, error) {
	if matches, ok := c.matchDirectly(&in); ok {
		return matches, nil
	}
	result, exhausted := c.runToLimit(in)
	switch result := result.(type) {
	case types.Bool:
		return bool(result), nil
	case *missing:
		return false, nil
	case *types.Err:
		// A term that would have been false may have found no steps left. The index would have kept this message from the
		// condition, so it must not be an error here either.
		if exhausted && result != notQuick && !c.Route(in.Format).Holds(route.Input{Message: in.Message}) {
			return false, nil
		}
		return false, brief(result)
	default:
		return false, fmt.Errorf("the result is %s, want true or false", kindOf(result))
	}
}

// Route holds every message in the given format for which Matches returns true or an error.
func (c *Condition) Route(format Format) route.Route {
	return router{format: format, maxSteps: c.maxSteps, vars: c.vars}.route(c.root, true)
}

// A Value is an expression whose result is written as JSON.
type Value struct{ program }

// CompileValue compiles a value for bodies of any format.
func CompileValue(source string, vars *Vars) (*Value, error) {
	p, err := compile(source, AsValue, JSON, vars)
	if err != nil {
		return nil, err
	}
	return &Value{p}, nil
}

// JSON evaluates the expression to valid JSON, the same every time. A missing field is an error that names it.
func (v *Value) JSON(in Input) ([]byte, error) {
	result := v.run(in)
	if err, failed := result.(*types.Err); failed {
		return nil, brief(err)
	}
	return encode(result)
}

// A Key is an expression that names something, such as a message or a device.
type Key struct{ program }

// CompileKey compiles a key for bodies of any format.
func CompileKey(source string, vars *Vars) (*Key, error) {
	p, err := compile(source, AsKey, JSON, vars)
	if err != nil {
		return nil, err
	}
	return &Key{p}, nil
}

// Text evaluates the key to a string, which shares no memory with the message and need not be valid UTF-8. A number
// is written in decimal. A key that needs a missing or null field is empty.
func (k *Key) Text(in Input) (string, error) {
	result := k.run(in)
	switch result := result.(type) {
	case types.String:
		return strings.Clone(string(result)), nil
	case types.Bytes:
		return string(result), nil
	case verbatim:
		return strings.Clone(string(result.raw)), nil
	case *missing, types.Null:
		return "", nil
	case *types.Err:
		return "", brief(result)
	}
	if n, ok := numberOf(result); ok {
		if !n.finite() {
			return "", errors.New("the result is not a finite number")
		}
		return string(n.normal().append(nil)), nil
	}
	return "", fmt.Errorf("the result is %s, want a string or a number", kindOf(result))
}

// brief shortens an evaluation error, which may quote any amount of the message.
func brief(err error) error {
	if errors.Is(err, ErrNotQuick) {
		return ErrNotQuick
	}
	const limit = 500
	text := err.Error()
	if len(text) > limit {
		// Half of a secret would not be recognised and hidden, so no word is cut.
		text = text[:strings.LastIndexAny(text[:limit], ` "'`)+1] + "…"
	}
	return errors.New(strings.ToValidUTF8(text, "\uFFFD"))
}
