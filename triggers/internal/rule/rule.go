// Package rule holds the expressions that the built-in kinds of trigger have in common: which messages count, what key
// they count under, and what data they give.
package rule

import (
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

// maxKeyBytes keeps a trigger's limit on keys a limit on its memory too.
const maxKeyBytes = 4096

// A Rule is safe for concurrent use. Errors from its methods name the expression, and are fit to reject a message with.
type Rule struct {
	when Condition
	emit *expr.Value
	key  *expr.Key
}

// Expressions are the source of a rule. Any may be empty.
type Expressions struct {
	When, Emit, Key string
	// MaxSteps lowers the limit on each evaluation, unless it is zero.
	MaxSteps int
	Vars     *expr.Vars
}

// Compile reports the mistakes in all three expressions.
func Compile(source Expressions) (r Rule, err error) {
	var whenErr, emitErr, keyErr, stepsErr error
	r.when, whenErr = CompileCondition("when", source.When, source.MaxSteps, source.Vars)
	if source.Emit != "" {
		r.emit, emitErr = expr.CompileValue(source.Emit, source.Vars)
		if emitErr == nil {
			r.emit.LimitSteps(source.MaxSteps)
		}
	}
	if source.Key != "" {
		r.key, keyErr = expr.CompileKey(source.Key, source.Vars)
		if keyErr == nil {
			r.key.LimitSteps(source.MaxSteps)
		}
	}
	if source.MaxSteps < 0 {
		stepsErr = errors.New("max_steps: must not be negative")
	}
	return r, errors.Join(whenErr, Mistakes("emit", emitErr), Mistakes("key", keyErr), stepsErr)
}

// Mistakes turns an error from compiling a field's expression into one [triggers.ExpressionError] for each mistake.
func Mistakes(field string, err error) error {
	if err == nil {
		return nil
	}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		var all []error
		for _, part := range joined.Unwrap() {
			all = append(all, Mistakes(field, part))
		}
		return errors.Join(all...)
	}
	mistake, ok := errors.AsType[*expr.Mistake](err)
	if !ok {
		mistake = &expr.Mistake{Message: err.Error()}
	}
	return &triggers.ExpressionError{Field: field, Line: mistake.Line, Column: mistake.Column, Message: mistake.Message}
}

func named(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}

func input(call *triggers.Call) expr.Input {
	return expr.Input{Message: call.Message, Stream: call.Stream, Format: expr.FormatOf(call.Format)}
}

// Fields returns the fields that the rule and some more conditions read, for a trigger to embed.
func (r Rule) Fields(more ...Condition) fields.Reader {
	var lists []*[]fields.Use
	for _, c := range append(more, r.when) {
		if c.compiled != nil {
			lists = append(lists, c.compiled.Uses())
		}
	}
	if r.key != nil {
		lists = append(lists, r.key.Uses())
	}
	if r.emit != nil {
		lists = append(lists, r.emit.Uses())
	}
	return fields.NewReader(lists...)
}

// Route holds every message that Select would select or fail on.
func (r Rule) Route(format triggers.Format) route.Route { return r.when.Route(format) }

// Select reports whether the call's message meets the condition, and gives its key, which is empty if it has none.
func (r Rule) Select(call *triggers.Call) (key string, selected bool, err error) {
	if selected, err = r.when.Holds(call); !selected || r.key == nil {
		return "", selected, err
	}
	if key, err = r.key.Text(input(call)); err == nil && len(key) > maxKeyBytes {
		err = fmt.Errorf("it has %d bytes, over the limit of %d", len(key), maxKeyBytes)
	}
	return key, err == nil, named("key", err)
}

// Emitted returns the value of the emit expression as JSON, or nil if there is no such expression.
func (r Rule) Emitted(call *triggers.Call) ([]byte, error) {
	if r.emit == nil {
		return nil, nil
	}
	data, err := r.emit.JSON(input(call))
	return data, named("emit", err)
}

// Data is Emitted, with the body standing in for a missing expression. The result may share the message's memory.
func (r Rule) Data(call *triggers.Call) ([]byte, error) {
	switch body := call.Message.Body; {
	case r.emit != nil:
		return r.Emitted(call)
	case body == nil:
		return []byte("null"), nil
	case call.Format == triggers.Text:
		return expr.AppendString(make([]byte, 0, len(body)+2), string(body)), nil
	case call.Format == triggers.Bytes:
		return expr.AppendBytes(make([]byte, 0, len(body)/3*4+6), body), nil
	default:
		_, err := jsondoc.Of(call.Message, call.Message.Body)
		return jsondoc.TrimBOM(body), err
	}
}

// A Condition is a named test of a message. An empty one holds for every message.
type Condition struct {
	name     string
	compiled *expr.Condition
}

// CompileCondition compiles a condition, whose errors will start with its name.
func CompileCondition(name, source string, maxSteps int, vars *expr.Vars) (Condition, error) {
	if source == "" {
		return Condition{}, nil
	}
	compiled, err := expr.CompileCondition(source, vars)
	if err != nil {
		return Condition{}, Mistakes(name, err)
	}
	compiled.LimitSteps(maxSteps)
	return Condition{name, compiled}, nil
}

// Holds tests the call's message.
func (c Condition) Holds(call *triggers.Call) (bool, error) { return c.holds(input(call)) }

func (c Condition) holds(in expr.Input) (bool, error) {
	if c.compiled == nil {
		return true, nil
	}
	holds, err := c.compiled.Matches(in)
	return holds && err == nil, named(c.name, err)
}

// Route holds every message for which Holds gives true or an error.
func (c Condition) Route(format triggers.Format) route.Route {
	if c.compiled == nil {
		return route.Route{}
	}
	return c.compiled.Route(expr.FormatOf(format))
}

// RejectOnError ends a call, and returns nil. An error from an expression is the fault of the message, so it must
// reject that and not count as a crash of the trigger.
func RejectOnError(call *triggers.Call, err error) error {
	if err != nil {
		call.Reject(err.Error())
	}
	return nil
}
