package rule

import (
	"errors"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/inline"
)

// MatchesQuickly is [inline.Rule.Matches] for a rule with no key.
func (r *Rule) MatchesQuickly(call *triggers.Call) (bool, error) {
	matches, err := r.when.holds(quickInput(call))
	return matches, quickError(err)
}

// QuickData is [inline.Rule.EventData].
func (r *Rule) QuickData(call *triggers.Call) (data []byte, err error) {
	if r.emit == nil {
		return r.Data(call)
	}
	defer func() {
		if recover() != nil { // Handle will panic too, and that counts as the trigger's crash.
			err = inline.ErrNotQuick
		}
	}()
	data, err = r.emit.JSON(quickInput(call))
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
