package triggerkinds

import (
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers/silence"
)

// Silence is the kind `silence`.
var Silence = config.TriggerKind{
	Name:        "silence",
	Description: "Fires when a key stops sending.",
	Example:     `{"key": "body.device", "after": "60s"}`,
	New:         func() config.TriggerSettings { return new(silenceSettings) },
}

type silenceSettings struct {
	Key         string        `key:"key,nonempty" default:"key" doc:"An expression for the key to track."`
	After       time.Duration `key:"after,required" doc:"How long a key must be quiet."`
	OnReturn    bool          `key:"on_return" default:"false" doc:"Also fires when a silent key returns."`
	RememberFor time.Duration `key:"remember_for" default:"30d" doc:"How long on_return remembers a silent key."`
	Expect      []string      `key:"expect" doc:"Keys to track from the start."`
	MaxKeys     int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *silenceSettings) Build(e config.TriggerEnvironment) (config.BuiltTrigger, error) {
	trigger, err := silence.New(silence.Config{
		When: e.When, Emit: e.Emit, Key: s.Key, After: s.After, OnReturn: s.OnReturn, RememberFor: s.RememberFor,
		Expect: s.Expect, MaxKeys: s.MaxKeys, MaxSteps: e.MaxSteps, Vars: e.Vars,
	})
	return config.BuiltTrigger{Trigger: trigger}, err
}

func (s *silenceSettings) Expressions() []config.Expression {
	return []config.Expression{{Key: "key", Source: s.Key, Role: expr.AsKey}}
}

func (s *silenceSettings) Select(selection *expr.Selection) { selection.Key = s.Key }
