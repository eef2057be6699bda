package triggerkinds

import (
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers/burst"
)

// Debounce is the kind `debounce`.
var Debounce = config.TriggerKind{
	Name:        "debounce",
	Description: "Fires with the last message of a burst.",
	Example:     `{"key": "body.id", "quiet": "10s"}`,
	New:         func() config.TriggerSettings { return new(debounceSettings) },
}

type debounceSettings struct {
	Key     string        `key:"key,nonempty" doc:"An expression that groups the messages."`
	Quiet   time.Duration `key:"quiet,required" doc:"The pause that ends a burst."`
	MaxWait time.Duration `key:"max_wait" doc:"The longest burst. Without it, ten times quiet."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *debounceSettings) Build(e config.TriggerEnvironment) (config.BuiltTrigger, error) {
	messages := burst.Messages{
		When: e.When, Emit: e.Emit, Key: s.Key, MaxKeys: s.MaxKeys, MaxSteps: e.MaxSteps, Vars: e.Vars,
	}
	trigger, err := burst.NewDebounce(burst.DebounceConfig{Messages: messages, Quiet: s.Quiet, MaxWait: s.MaxWait})
	return config.BuiltTrigger{Trigger: trigger}, err
}

func (s *debounceSettings) Expressions() []config.Expression {
	return []config.Expression{{Key: "key", Source: s.Key, Role: expr.AsKey}}
}
