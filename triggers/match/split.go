package match

import (
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers"
)

// Split compiles an expression that gives a list, for [triggers.Stream.Split]. Each element is the body of a part, in
// the stream's format. A list that is missing or null has none. The variable stream is empty here.
//
// maxParts should be the stream's. The returned function stops one element past it, and is safe for concurrent use.
func Split(expression string, format triggers.Format, maxParts int) (func(*producer.Message) ([][]byte, error), error) {
	return new(Vars).Split(expression, format, maxParts)
}

// Split is the function [Split], for an expression that may read these vars.
func (v *Vars) Split(
	expression string, format triggers.Format, maxParts int,
) (func(*producer.Message) ([][]byte, error), error) {
	parts, err := expr.CompileParts(expression, expr.FormatOf(format), (*expr.Vars)(v))
	if err != nil {
		return nil, err
	}
	if maxParts <= 0 {
		maxParts = triggers.DefaultMaxParts
	}
	return func(m *producer.Message) ([][]byte, error) {
		return parts.Bodies(expr.Input{Message: m, Format: expr.FormatOf(format)}, maxParts+1)
	}, nil
}
