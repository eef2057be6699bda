package rule

import (
	"errors"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/inline"
)

// Quick is a rule with no key, as an [inline.Rule].
type Quick Rule

// Matches implements [inline.Rule].
func (q *Quick) Matches(call *triggers.Call) (bool, error) {
	matches, err := q.when.holds(quickInput(call))
	return matches, quickError(err)
}

// EventData implements [inline.Rule].
func (q *Quick) EventData(call *triggers.Call) (data []byte, err error) {
	if q.emit == nil {
		return Rule(*q).Data(call)
	}
	defer func() {
		if recover() != nil { // Handle will panic too, and that counts as the trigger's crash.
			err = inline.ErrNotQuick
		}
	}()
	data, err = q.emit.JSON(quickInput(call))
	return data, quickError(named("emit", err))
}

func quickInput(call *triggers.Call) expr.Input {
	in := input(call)
	in.Quick = true
	return in
}

func quickError(err error) error {
	if err != nil && errors.Is(err, expr.ErrNotQuick) {
		return inline.ErrNotQuick
	}
	return err
}
