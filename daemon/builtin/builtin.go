// Package builtin has the built-in kinds that need no vendor's SDK, for a program to pass to bare.Main. Each of the
// others is in a package below this one, since a Go program links every package that it imports.
package builtin

import (
	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/triggerkinds"
)

// FileSource is the source `file`.
func FileSource() kind.Kind {
	return kind.Kind(kinds.Broker("file", func() config.Broker { return new(fileSourceSettings) }))
}

// DirectorySource is the source `directory`.
func DirectorySource() kind.Kind {
	return kind.Kind(kinds.Broker("directory", func() config.Broker { return new(directorySettings) }))
}

// WebhookSink is the sink `webhook`.
func WebhookSink() kind.Kind {
	return kind.Kind(kinds.Sink("webhook", func() config.Destination { return new(webhookSettings) }))
}

// FileSink is the sink `file`.
func FileSink() kind.Kind {
	return kind.Kind(kinds.Sink("file", func() config.Destination { return new(fileSinkSettings) }))
}

// AirflowSink is the sink `airflow`.
func AirflowSink() kind.Kind {
	return kind.Kind(kinds.Sink("airflow", func() config.Destination { return new(airflowSettings) }))
}

// TaskSink is the sink `task`.
func TaskSink() kind.Kind {
	return kind.Kind(kinds.Sink("task", func() config.Destination { return new(taskSettings) }))
}

// SilenceTrigger is the trigger `silence`.
func SilenceTrigger() kind.Kind { return kind.Kind(kinds.Trigger(triggerkinds.Silence)) }

// HeartbeatTrigger is the trigger `heartbeat`.
func HeartbeatTrigger() kind.Kind { return kind.Kind(kinds.Trigger(triggerkinds.Heartbeat)) }

// DebounceTrigger is the trigger `debounce`.
func DebounceTrigger() kind.Kind { return kind.Kind(kinds.Trigger(triggerkinds.Debounce)) }

// CooldownTrigger is the trigger `cooldown`.
func CooldownTrigger() kind.Kind { return kind.Kind(kinds.Trigger(triggerkinds.Cooldown)) }

// BatchTrigger is the trigger `batch`.
func BatchTrigger() kind.Kind { return kind.Kind(kinds.Trigger(triggerkinds.Batch)) }

// ScheduleTrigger is the trigger `schedule`.
func ScheduleTrigger() kind.Kind { return kind.Kind(kinds.Trigger(triggerkinds.Schedule)) }
