// Package match is the trigger that fires for each message which meets a condition.
//
// Conditions and outputs are CEL expressions over body, key, headers, id, time and stream. The trigger derives its
// route from its condition, so a message costs nothing to the triggers that it cannot match.
package match

import (
	"context"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
)

// Config describes a trigger. The zero Config fires for every message, with its body.
type Config struct {
	// When is the condition. One that needs a missing or null field does not match. Empty matches every message.
	When string
	// Emit gives the event's data. Empty gives the body: JSON as it stands, text as a string, bytes as a string in
	// base64, and a tombstone as null.
	Emit string
}

// A Trigger fires one event for each message that meets its condition. It is safe for concurrent use.
type Trigger struct {
	when *expr.Condition
	emit *expr.Value
}

var _ triggers.Routed = (*Trigger)(nil)

// New compiles the expressions, and reports the mistakes in both. It is safe for concurrent use.
func New(config Config) (*Trigger, error) {
	var t Trigger
	var whenErr, emitErr error
	if config.When != "" {
		if t.when, whenErr = expr.CompileCondition(config.When); whenErr != nil {
			whenErr = fmt.Errorf("when: %w", whenErr)
		}
	}
	if config.Emit != "" {
		if t.emit, emitErr = expr.CompileValue(config.Emit); emitErr != nil {
			emitErr = fmt.Errorf("emit: %w", emitErr)
		}
	}
	if err := errors.Join(whenErr, emitErr); err != nil {
		return nil, err
	}
	return &t, nil
}

// Route holds every message that Handle would fire for or reject.
func (t *Trigger) Route(format triggers.Format) route.Route {
	if t.when == nil {
		return route.Route{}
	}
	return t.when.Route(expr.Format(format))
}

// Handle fires if the message matches, and rejects it if an expression cannot be evaluated. It never fails.
func (t *Trigger) Handle(_ context.Context, call *triggers.Call) error {
	in := expr.Input{Message: call.Message, Stream: call.Stream, Format: expr.Format(call.Format)}
	if data, err := t.evaluate(in); err != nil {
		call.Reject(err.Error())
	} else if data != nil {
		call.Fire(triggers.Event{Data: data})
	}
	return nil
}

// evaluate returns the event's data, or nil if the message does not match.
func (t *Trigger) evaluate(in expr.Input) ([]byte, error) {
	if t.when != nil {
		matches, err := t.when.Matches(in)
		if err != nil {
			return nil, fmt.Errorf("when: %w", err)
		}
		if !matches {
			return nil, nil
		}
	}
	if t.emit == nil {
		return bodyAsJSON(in)
	}
	data, err := t.emit.JSON(in)
	if err != nil {
		return nil, fmt.Errorf("emit: %w", err)
	}
	return data, nil
}

func bodyAsJSON(in expr.Input) ([]byte, error) {
	switch body := in.Message.Body; {
	case body == nil:
		return []byte("null"), nil
	case in.Format == expr.Text:
		return expr.AppendString(make([]byte, 0, len(body)+2), string(body)), nil
	case in.Format == expr.Bytes:
		return expr.AppendBytes(make([]byte, 0, len(body)/3*4+6), body), nil
	default:
		_, err := jsondoc.Of(in.Message)
		return jsondoc.TrimBOM(body), err
	}
}

// Identity compiles an expression that gives a message's identity, for a stream whose publishers may send a message
// twice. The result is a string or a number; 7, 7.0 and "7" are one identity. It is "" if it needs a missing or null
// field. The variable stream is empty here, as identities are compared only within a stream.
//
// The returned function is safe for concurrent use.
func Identity(expression string, format triggers.Format) (func(*producer.Message) (string, error), error) {
	if err := expr.Check(expression, expr.AsKey, expr.Format(format)); err != nil {
		return nil, err
	}
	key, err := expr.CompileKey(expression)
	if err != nil {
		return nil, err
	}
	return func(m *producer.Message) (string, error) {
		return key.Text(expr.Input{Message: m, Format: expr.Format(format)})
	}, nil
}
