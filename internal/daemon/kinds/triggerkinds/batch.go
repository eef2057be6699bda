package triggerkinds

import (
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers/burst"
)

// Batch is the kind `batch`.
var Batch = config.TriggerKind{
	Name:        "batch",
	Description: "Fires with all the messages of a burst.",
	Example:     `{"size": 100, "max_wait": "1m"}`,
	New:         func() config.TriggerSettings { return new(batchSettings) },
}

type batchSettings struct {
	Key     string        `key:"key,nonempty" doc:"An expression that groups the messages."`
	Size    int           `key:"size" default:"1000" doc:"The number of messages that fills a batch."`
	MaxWait time.Duration `key:"max_wait,required" doc:"How long after its first message a batch fires."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most keys that may have state."`
}

func (s *batchSettings) Build(e config.TriggerEnvironment) (config.BuiltTrigger, error) {
	messages := burst.Messages{
		When: e.When, Emit: e.Emit, Key: s.Key, MaxKeys: s.MaxKeys, MaxSteps: e.MaxSteps, Vars: e.Vars,
	}
	trigger, err := burst.NewBatch(burst.BatchConfig{Messages: messages, Size: s.Size, MaxWait: s.MaxWait})
	return config.BuiltTrigger{Trigger: trigger}, err
}

func (s *batchSettings) Expressions() []config.Expression {
	return []config.Expression{{Key: "key", Source: s.Key, Role: expr.AsKey}}
}
