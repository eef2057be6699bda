// Package burst holds the triggers that let a burst of messages start one job rather than a thousand: [Debounce] fires
// with the last message, [Cooldown] with the first, and [Batch] with them all.
//
// A debounce or a batch ends only once the stream has caught up to its end, so a restart, an outage or a pause does not
// split it, unless its key has to make way at MaxKeys.
package burst

import (
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/rule"
	"github.com/triggerd/triggerd/triggers/match"
)

// Messages says which messages a trigger takes and how it groups them. Its strings are expressions, as in match.
type Messages struct {
	// When selects the messages that count. Empty selects all.
	When string
	// Key groups the messages, and becomes the key of the events. Messages that have none, and all of them if this is
	// empty, form one group.
	Key string
	// Emit gives each message's data. Empty gives the body.
	Emit string
	// MaxKeys is as in triggers.StateOptions.
	MaxKeys int
	// MaxSteps is as in package match.
	MaxSteps int
	// Vars are the constants that the expressions may read. Nil has none.
	Vars *match.Vars
}

// grouping is what the three kinds have in common.
type grouping struct {
	fieldReader
	rule    rule.Rule
	options triggers.StateOptions
}

// fieldReader lets the runner warn of fields that messages lack. The alias keeps it out of the exported names.
type fieldReader = fields.Reader

// newGrouping also checks the kind's one required duration.
func newGrouping(kind string, messages Messages, name string, duration time.Duration) (grouping, error) {
	r, err := rule.Compile(rule.Expressions{
		When: messages.When, Emit: messages.Emit, Key: messages.Key, MaxSteps: messages.MaxSteps,
		Vars: (*expr.Vars)(messages.Vars),
	})
	if duration <= 0 {
		err = errors.Join(err, fmt.Errorf("%s: must be more than zero", name))
	}
	options := triggers.StateOptions{
		Version: kind + " " + messages.Key, MaxKeys: messages.MaxKeys,
		ClockFallback: true, AdjustToClock: rule.ShiftTimer,
		MayFireEarly: func(triggers.State) bool { return true }, // a split burst is better than a dead letter
	}
	return grouping{r.Fields(), r, options}, err
}

// Route implements [triggers.Routed].
func (g grouping) Route(format triggers.Format) route.Route { return g.rule.Route(format) }

// StateOptions implements [triggers.Timed]. The state outlives any change but one to Key.
func (g grouping) StateOptions() triggers.StateOptions { return g.options }

// take calls add with the key and data of a message that counts.
func (g grouping) take(call *triggers.Call, add func(key string, data []byte)) error {
	key, selected, err := g.rule.Select(call)
	if selected {
		var data []byte
		if data, err = g.rule.Data(call); err == nil {
			add(key, data)
		}
	}
	return rule.RejectOnError(call, err)
}

// A finisher ends a key's burst, given its value.
type finisher func(call *triggers.Call, key string, value []byte)

// running returns a key's state, unless the message came after its burst's end. Such a message can get in ahead of the
// timer, and must not join the burst; finish is then called as the timer would have.
func running(call *triggers.Call, key string, finish finisher) (triggers.State, bool) {
	state, ok := call.Load(key)
	if ok && call.CameAfter(state.Timer) {
		finish(call, key, state.Value)
		return triggers.State{}, false
	}
	return state, ok
}

// finishByTimer ends the timer's burst. State from an earlier release has timers that did not wait for the stream, and
// such a one is set again so that it does.
func finishByTimer(call *triggers.Call, timer triggers.Timer, finish finisher) {
	state, _ := call.Load(timer.Key)
	if timer.AfterCatchUp {
		finish(call, timer.Key, state.Value)
		return
	}
	call.Save(timer.Key, triggers.State{Value: state.Value, Timer: timer.Due, AfterCatchUp: true})
}
