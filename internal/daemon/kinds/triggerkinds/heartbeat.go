package triggerkinds

import (
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers/heartbeat"
)

// Heartbeat is the kind `heartbeat`.
var Heartbeat = config.TriggerKind{
	Name:        "heartbeat",
	Description: "Fires regularly while a key's session is open.",
	Example: `{"key": "body.player", "start": "body.type == \"start\"", "end": "body.type == \"end\"",
		"every": "30s"}`,
	New: func() config.TriggerSettings { return new(heartbeatSettings) },
}

type heartbeatSettings struct {
	Key     string        `key:"key,nonempty" default:"key" doc:"An expression for the session's key."`
	Start   string        `key:"start,required" doc:"The condition that opens a session."`
	End     string        `key:"end,nonempty" doc:"The condition that closes a session."`
	Every   time.Duration `key:"every,required" doc:"The time between beats."`
	MaxAge  time.Duration `key:"max_age" default:"24h" doc:"When a session with no end expires."`
	MaxKeys int           `key:"max_keys" default:"1000000" doc:"The most sessions that may be open."`
}

func (s *heartbeatSettings) Build(e config.TriggerEnvironment) (config.BuiltTrigger, error) {
	trigger, err := heartbeat.New(heartbeat.Config{
		When: e.When, Emit: e.Emit, Key: s.Key, Start: s.Start, End: s.End, Every: s.Every, MaxAge: s.MaxAge,
		MaxKeys: s.MaxKeys, MaxSteps: e.MaxSteps, Vars: e.Vars,
	})
	return config.BuiltTrigger{Trigger: trigger}, err
}

func (s *heartbeatSettings) Expressions() []config.Expression {
	return []config.Expression{
		{Key: "key", Source: s.Key, Role: expr.AsKey},
		{Key: "start", Source: s.Start, Role: expr.AsCondition},
		{Key: "end", Source: s.End, Role: expr.AsCondition},
	}
}

func (s *heartbeatSettings) Select(selection *expr.Selection) {
	selection.Key, selection.Start, selection.End = s.Key, s.Start, s.End
}
