package burst

import (
	"context"
	"time"

	"github.com/triggerd/triggerd/triggers"
)

// CooldownConfig describes a [Cooldown].
type CooldownConfig struct {
	Messages
	// For is how long a key is ignored after it has fired. It is required.
	For time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Cooldown fires with the data of a key's first message, and then ignores the key for a time.
type Cooldown struct {
	grouping
	period time.Duration
}

// NewCooldown checks the configuration and reports every mistake.
func NewCooldown(config CooldownConfig) (*Cooldown, error) {
	g, err := newGrouping("cooldown", config.Messages, "for", config.For)
	if err != nil {
		return nil, err
	}
	g.options.WaitForParkedOnly = true
	return &Cooldown{g, config.For}, nil
}

// Handle implements [triggers.Trigger].
func (c *Cooldown) Handle(_ context.Context, call *triggers.Call) error {
	return c.take(call, func(key string, data []byte) {
		if state, ok := call.Load(key); !ok || !state.Timer.After(call.Received()) {
			call.Fire(triggers.Event{Key: []byte(key), Data: data})
			// The timer only forgets the key. It waits so that parked messages still find the cooldown they came in.
			call.Save(key, triggers.State{Timer: call.Received().Add(c.period), AfterCatchUp: true})
		}
	})
}

// HandleTimer implements [triggers.Timed].
func (c *Cooldown) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	finishByTimer(call, timer, func(call *triggers.Call, key string, _ []byte) { call.Delete(key) })
	return nil
}
