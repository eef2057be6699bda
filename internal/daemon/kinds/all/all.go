// Package all lists every built-in kind, and so links every SDK.
package all

import (
	"github.com/triggerd/triggerd/daemon/builtin"
	"github.com/triggerd/triggerd/daemon/builtin/decompress"
	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/kafka/entra"
	"github.com/triggerd/triggerd/daemon/builtin/kafka/google"
	"github.com/triggerd/triggerd/daemon/builtin/kafka/msk"
	"github.com/triggerd/triggerd/daemon/builtin/mongodb"
	"github.com/triggerd/triggerd/daemon/builtin/postgres"
	"github.com/triggerd/triggerd/daemon/builtin/pubsub"
	"github.com/triggerd/triggerd/daemon/builtin/redis"
	"github.com/triggerd/triggerd/daemon/builtin/schemas"
	"github.com/triggerd/triggerd/daemon/builtin/servicebus"
	"github.com/triggerd/triggerd/daemon/builtin/sqlite"
	"github.com/triggerd/triggerd/daemon/builtin/sqs"
	"github.com/triggerd/triggerd/daemon/kind"
)

// Kinds returns them in the order in which messages and the page list them.
func Kinds() []kind.Kind {
	clouds := []kafka.Provider{entra.Provider(), google.Provider(), msk.Provider()}
	return []kind.Kind{
		kafka.Source(clouds...), pubsub.Source(), servicebus.Source(), sqs.Source(), redis.Source(),
		postgres.OutboxSource(), builtin.DirectorySource(), builtin.FileSource(),

		schemas.RegistryDecoder(), schemas.FileDecoder(), decompress.Decoder(),

		builtin.SilenceTrigger(), builtin.HeartbeatTrigger(), builtin.DebounceTrigger(), builtin.CooldownTrigger(),
		builtin.BatchTrigger(), builtin.ScheduleTrigger(),

		builtin.WebhookSink(), builtin.FileSink(), kafka.Sink(clouds...), postgres.Sink(), redis.Sink(), mongodb.Sink(),
		builtin.AirflowSink(), builtin.TaskSink(),

		sqlite.Store(), postgres.Store(),
	}
}
