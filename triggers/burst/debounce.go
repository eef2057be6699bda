package burst

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/internal/rule"
)

// DebounceConfig describes a [Debounce].
type DebounceConfig struct {
	Messages
	// Quiet is how long a key must go without a message for its burst to end. It is required.
	Quiet time.Duration
	// MaxWait ends a burst that long after its first message, quiet or not. The default is ten times Quiet.
	MaxWait time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Debounce fires with the data of the last message of each burst.
type Debounce struct {
	grouping
	quiet, maxWait time.Duration
}

// NewDebounce checks the configuration and reports every mistake.
func NewDebounce(config DebounceConfig) (*Debounce, error) {
	g, err := newGrouping("debounce", config.Messages, "quiet", config.Quiet)
	if config.MaxWait == 0 {
		config.MaxWait = 10 * min(config.Quiet, math.MaxInt64/10)
	} else if config.MaxWait < config.Quiet {
		err = errors.Join(err, errors.New("max_wait: must not be shorter than quiet"))
	}
	if err != nil {
		return nil, err
	}
	g.options.AdjustToClock = rule.ShiftStamped
	return &Debounce{g, config.Quiet, config.MaxWait}, nil
}

// Handle implements [triggers.Trigger].
func (d *Debounce) Handle(_ context.Context, call *triggers.Call) error {
	return d.take(call, func(key string, data []byte) {
		read := call.Received()
		began := read
		if state, ok := running(call, key, fireLast); ok {
			began, _ = rule.Unstamp(state.Value)
		}
		wait := min(d.quiet, d.maxWait-read.Sub(began))
		call.Save(key, triggers.State{Value: rule.Stamp(began, data), Timer: read.Add(wait), AfterCatchUp: true})
	})
}

// HandleTimer implements [triggers.Timed].
func (d *Debounce) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	finishByTimer(call, timer, fireLast)
	return nil
}

func fireLast(call *triggers.Call, key string, value []byte) {
	_, data := rule.Unstamp(value)
	call.Fire(triggers.Event{Key: []byte(key), Data: data})
	call.Delete(key)
}
