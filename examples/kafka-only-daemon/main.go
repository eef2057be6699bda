// Command kafka-only-daemon is triggerd with only Kafka, SQLite, webhooks and the debounce trigger. It links no other
// SDK.
package main

import (
	"os"

	"github.com/triggerd/triggerd/daemon/bare"
	"github.com/triggerd/triggerd/daemon/builtin"
	"github.com/triggerd/triggerd/daemon/builtin/kafka"
	"github.com/triggerd/triggerd/daemon/builtin/sqlite"
)

func main() {
	os.Exit(bare.Main(kafka.Source(), kafka.Sink(), sqlite.Store(), builtin.WebhookSink(), builtin.DebounceTrigger()))
}
