// Package silence is the trigger that fires when a key stops sending messages.
//
// Its state is durable, so a key that goes quiet across a restart still fires, once. It declares no key silent while
// the stream is down or behind. For the same idea in memory, with no stream or store, see the package tracker below.
package silence

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/rule"
	"github.com/triggerd/triggerd/triggers/match"
)

// Config describes a trigger. Its strings are expressions, as in package match.
type Config struct {
	// When selects the messages that count. Empty selects all.
	When string
	// Key gives the key to track, and defaults to the message's own. Messages with none are skipped.
	Key string
	// After is how long a key must be quiet, counted from when its last message was read. It is required.
	After time.Duration
	// Emit is evaluated on each message. The last result is added to the data of the key's events.
	Emit string
	// OnReturn also fires when a silent key sends a message again, if that is within RememberFor of its silence being
	// declared. RememberFor defaults to 30 days.
	OnReturn    bool
	RememberFor time.Duration
	// Expect lists keys to track from the start, so that one which never sends anything fires too.
	Expect []string
	// MaxKeys is as in triggers.StateOptions.
	MaxKeys int
	// MaxSteps is as in package match.
	MaxSteps int
	// Vars are the constants that the expressions may read. Nil has none.
	Vars *match.Vars
}

// A Trigger fires once for each silence of each key. The event's key is the tracked one. Its data has "phase", which is
// "silent" or "returned"; "since", when the key was last heard or first expected; and "duration_ms", the time since.
type Trigger struct {
	fieldReader
	config   Config
	rule     rule.Rule
	expected map[string]bool
}

// fieldReader lets the runner warn of fields that messages lack. The alias keeps it out of the exported names.
type fieldReader = fields.Reader

// A key's value is a stamp of when it was last heard, followed by what was emitted. While it is being listened for,
// its timer waits for the stream. Once silent, it is kept only if something depends on that, and its timer does not.
// When that timer is due, the key is marked as lapsing, and is forgotten once the stream has caught up to it.
func listening(state triggers.State) bool { return state.AfterCatchUp && !isLapsing(state.Value) }

// lapsing stands in place of what was emitted. It is not JSON, so nothing emitted looks like it.
const lapsing = "\x00"

func isLapsing(value []byte) bool {
	_, emitted := rule.Unstamp(value)
	return string(emitted) == lapsing
}

// isRemembered reports whether a key is silent, and its message came soon enough to count as a return.
func (t *Trigger) isRemembered(call *triggers.Call, key string, state triggers.State) bool {
	return !listening(state) && (state.Timer.IsZero() || t.expected[key] || !call.CameAfter(state.Timer))
}

// New checks the configuration and reports every mistake.
func New(config Config) (*Trigger, error) {
	config.Key = cmp.Or(config.Key, "key")
	config.RememberFor = cmp.Or(max(config.RememberFor, 0), 30*24*time.Hour)
	r, err := rule.Compile(rule.Expressions{
		When: config.When, Emit: config.Emit, Key: config.Key, MaxSteps: config.MaxSteps,
		Vars: (*expr.Vars)(config.Vars),
	})
	if config.After <= 0 {
		err = errors.Join(err, errors.New("after: must be more than zero"))
	}
	if slices.Contains(config.Expect, "") {
		err = errors.Join(err, errors.New("expect: a key is empty"))
	}
	if err != nil {
		return nil, err
	}
	t := &Trigger{fieldReader: r.Fields(), config: config, rule: r, expected: map[string]bool{}}
	for _, key := range config.Expect {
		t.expected[key] = true
	}
	return t, nil
}

// Route implements [triggers.Routed].
func (t *Trigger) Route(format triggers.Format) route.Route { return t.rule.Route(format) }

// StateOptions implements [triggers.Timed]. The state outlives any change but one to Key.
func (t *Trigger) StateOptions() triggers.StateOptions {
	return triggers.StateOptions{
		Version: "silence " + t.config.Key, MaxKeys: t.config.MaxKeys, AdjustToClock: rule.ShiftStamped,
		MayFireEarly: func(state triggers.State) bool { return isLapsing(state.Value) },
	}
}

// Start implements [triggers.Starter].
func (t *Trigger) Start(_ context.Context, call *triggers.Call) error {
	for key := range t.expected {
		if _, known := call.Load(key); !known {
			t.listen(call, key, rule.Stamp(call.Now(), nil), call.Now())
		}
	}
	return nil
}

func (t *Trigger) listen(call *triggers.Call, key string, value []byte, heard time.Time) {
	call.Save(key, triggers.State{Value: value, Timer: heard.Add(t.config.After), AfterCatchUp: true})
}

// Handle implements [triggers.Trigger].
func (t *Trigger) Handle(_ context.Context, call *triggers.Call) error {
	key, selected, err := t.rule.Select(call)
	if !selected || key == "" {
		return rule.RejectOnError(call, err)
	}
	emitted, err := t.rule.Emitted(call) // the key has been heard even if this fails
	if t.config.OnReturn {
		if state, known := call.Load(key); known && t.isRemembered(call, key, state) {
			heard, _ := rule.Unstamp(state.Value)
			fire(call, key, "returned", heard, emitted)
		}
	}
	t.listen(call, key, rule.Stamp(call.Received(), emitted), call.Received())
	return rule.RejectOnError(call, err)
}

// HandleTimer implements [triggers.Timed].
func (t *Trigger) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	state, _ := call.Load(timer.Key)
	heard, emitted := rule.Unstamp(state.Value)
	switch {
	case (!timer.AfterCatchUp || isLapsing(state.Value)) && t.expected[timer.Key]:
		return nil // it has become expected since it fell silent
	case !timer.AfterCatchUp:
		call.Save(timer.Key, triggers.State{Value: rule.Stamp(heard, []byte(lapsing)), Timer: timer.Due, AfterCatchUp: true})
		return nil
	case isLapsing(state.Value):
		call.Delete(timer.Key)
		return nil
	case heard.Add(t.config.After).After(timer.Due): // After has been raised
		t.listen(call, timer.Key, state.Value, heard)
		return nil
	}

	fire(call, timer.Key, "silent", heard, emitted)
	switch silent := (triggers.State{Value: rule.Stamp(heard, nil)}); {
	case t.expected[timer.Key]: // or the next start would expect it afresh
		call.Save(timer.Key, silent)
	case t.config.OnReturn:
		silent.Timer = call.Now().Add(t.config.RememberFor)
		call.Save(timer.Key, silent)
	default:
		call.Delete(timer.Key)
	}
	return nil
}

func fire(call *triggers.Call, key, phase string, since time.Time, emitted []byte) {
	data := new(rule.Object).Text("phase", phase).Time("since", since).
		Number("duration_ms", max(call.Received().Sub(since), 0).Milliseconds()).MergeAndClose(emitted)
	call.Fire(triggers.Event{Key: []byte(key), Data: data})
}
