package triggerkinds

import (
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers/burst"
)

// Cooldown is the kind `cooldown`.
var Cooldown = config.TriggerKind{
	Name:        "cooldown",
	Description: "Fires with the first message of a burst.",
	Example:     `{"key": "body.id", "for": "10m"}`,
	New:         func() config.TriggerSettings { return new(cooldownSettings) },
}

type cooldownSettings struct {
	Key     string        `key:"key,nonempty" doc:"An expression that groups the messages."`
	For     time.Duration `key:"for,required" doc:"How long a key is ignored after it fires."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *cooldownSettings) Build(e config.TriggerEnvironment) (config.BuiltTrigger, error) {
	messages := burst.Messages{
		When: e.When, Emit: e.Emit, Key: s.Key, MaxKeys: s.MaxKeys, MaxSteps: e.MaxSteps, Vars: e.Vars,
	}
	trigger, err := burst.NewCooldown(burst.CooldownConfig{Messages: messages, For: s.For})
	return config.BuiltTrigger{Trigger: trigger}, err
}

func (s *cooldownSettings) Expressions() []config.Expression {
	return []config.Expression{{Key: "key", Source: s.Key, Role: expr.AsKey}}
}
